//! The key slots as a target for fuzzing.

#![allow(clippy::unwrap_used)]

use super::slots::Cost;
use super::{Entropy, KeyBytes, Keyring, PoolKey, Secret, SlotKey};

const CHEAP: Cost = Cost {
    memory_kib: 8,
    passes: 1,
    lanes: 1,
};

pub fn keys() -> (PoolKey, Keyring) {
    let (key, entropy) = (
        PoolKey::of_bytes(KeyBytes::default()).unwrap(),
        Entropy::new(Some(0)),
    );
    let slot = |secret: &[u8]| SlotKey::derive(&Secret::new(secret), CHEAP, [1; 16]).unwrap();
    let mut keyring = Keyring::new(&key, &slot(b"one"), 5, &entropy).unwrap();
    keyring.add(&key, &slot(b"two"), 6, &entropy).unwrap();
    (key, keyring)
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![
        postcard::to_stdvec(&keys().1).unwrap(),
        b"\xff\xfet\0w\0o\0\r\0\n\0".into(),
    ]
}

/// Slots, or a key file. Slots may ask for much memory, so only cheap ones are opened.
pub fn parse(input: &[u8]) -> bool {
    let _ = Secret::new(input).oddity();
    let Some(mut keyring) = postcard::from_bytes::<Keyring>(input)
        .ok()
        .filter(Keyring::is_sound)
    else {
        return false;
    };
    let is_cheap = keyring.slots().iter().all(|it| it.cost.memory_kib <= 128);
    let opened = is_cheap
        .then(|| keyring.unlock(&Secret::new(b"two")).unwrap())
        .flatten();
    assert!(opened.iter().all(|(key, _)| **key.bytes == [0; 32]));
    let _ = keyring.remove(1);
    assert!(keyring.is_sound());
    opened.is_some()
}
