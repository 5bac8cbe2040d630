use std::cell::RefCell;
use std::num::NonZero;

use argon2::{Algorithm, Argon2, AssociatedData, ParamsBuilder, Version};
use lru::LruCache;

use super::*;
use crate::pool::format::{decode, encode};

fn hex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn secret(text: &str) -> Secret {
    Secret::new(text.as_bytes())
}

fn encrypt(cipher: &Cipher, number: u32, bound: &[u8], plain: &[u8]) -> Vec<u8> {
    let mut out = vec![0; plain.len() + AUTH_TAG_BYTES];
    cipher.encrypt(number, bound, plain, &mut out).unwrap();
    out
}

/// Test cases 13 and 14 of the specification of GCM, by McGrew and Viega.
#[test]
fn aes_256_gcm_matches_its_published_vectors() {
    let cipher = Cipher::new(&KeyBytes::default()).unwrap();
    assert_eq!(
        encrypt(&cipher, 0, &[], &[]),
        hex("530f8afbc74536b9a963b4f1c4cb738b")
    );
    let mut sealed = hex("cea7403d4d606b6e074ec5d3baf39d18d0d1c8a799996bf0265b98b5d48ab919");
    assert_eq!(encrypt(&cipher, 0, &[], &[0; 16]), sealed);
    assert_eq!(cipher.decrypt(0, &[], &mut sealed), Some(&[0; 16][..]));
}

/// The first test case of RFC 5869, and the first example of FIPS 180.
#[test]
fn hkdf_and_sha_256_match_their_published_vectors() {
    let derived = derive(
        &[0x0b; 22],
        &Vec::from_iter(0..13),
        &Vec::from_iter(0xf0..0xfa),
    )
    .unwrap();
    assert_eq!(
        derived[..],
        hex("3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf")
    );
    assert_eq!(
        fingerprint(&[b"a", b"bc"])[..],
        hex("ba7816bf8f01cfea414140de5dae2223")
    );
}

/// The first test of RFC 8032, section 7.1.
#[test]
fn ed25519_matches_its_published_vector() {
    let seed = hex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60");
    let signature = hex(
        "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155\
        5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b",
    );
    let signer = Ed25519KeyPair::from_seed_unchecked(&seed).unwrap();
    assert_eq!(signer.sign(b"").as_ref(), signature);
}

/// RFC 9106, section 5.3.
#[test]
fn argon2id_matches_its_published_vector() {
    let data = AssociatedData::new(&[4; 12]).unwrap();
    let params = ParamsBuilder::new()
        .m_cost(32)
        .t_cost(3)
        .p_cost(4)
        .data(data)
        .build()
        .unwrap();
    let argon2 = Argon2::new_with_secret(&[3; 8], Algorithm::Argon2id, Version::V0x13, params);
    assert_eq!(
        slots::stretch(&argon2.unwrap(), &[1; 32], &[2; 16]).unwrap()[..],
        hex("0d640df58d78766c08c037a34a8b53c9d01ef0452d75b65eb52520e96b01e659")
    );
}

/// The expected bytes were worked out with OpenSSL's primitives, for the key 0, 1, ... 31.
#[test]
fn the_constructions_are_those_of_the_manual() {
    let keyring: Keyring = decode(&hex(
        "006a3a42c1422dbe13590eeb35b313ea39939c79b3f255f389d1630de9deea9f3602010100808004\
        0304020202020202020202020202020202020303030303030303030303030303030330eb08e5fdfe\
        c959dc2090c63fd5087d8a1630f5a3aa77ffa81de112f7fd1212aa21a0012ed5c2eee79d7c62d62f\
        96873d",
    ))
    .unwrap();
    assert!(keyring.is_sound() && keyring.slots()[0].cost == slots::Cost::USUAL);
    let (key, slot) = keyring.unlock(&secret("correct horse")).unwrap().unwrap();
    assert_eq!(
        (key.public().pool(), slot),
        (0x6cb8bc17943f8423bf935e3ee2c27b7e, 1)
    );
    let cipher = key.cipher(Purpose::Frames, &[1; 16]).unwrap();
    assert_eq!(
        encrypt(&cipher, 258, b"bound", b"message"),
        hex("5f87a601c81188cf84294b4e809949a6812ab535168011")
    );
    let signed = key
        .sign(Purpose::Record, b"bound", b"message".into())
        .unwrap();
    assert_eq!(
        signed[7..],
        hex(
            "bf92faaeb0b943900249d511c40ab72116036e829e68895d220113a9f2eb1cb2f2e1842c7022c5f9\
        5859d057bd66a772ca5635a0a107c12a7b88c4ba3cb9ae0b"
        )
    );
    let verify = |purpose, bound: &[u8]| key.public().verify(purpose, bound, &signed);
    assert_eq!(verify(Purpose::Record, b"bound"), Some(&b"message"[..]));
    assert_eq!(
        (
            verify(Purpose::Root, b"bound"),
            verify(Purpose::Record, b"other")
        ),
        (None, None)
    );
}

#[test]
fn no_two_envelopes_share_a_salt_and_each_opens_only_as_it_was_sealed() {
    let key = PoolKey::generate(&Entropy::default()).unwrap();
    let seal = |()| {
        key.seal(Purpose::Root, b"bound", b"same", &Entropy::default())
            .unwrap()
    };
    let [one, other] = [(); 2].map(seal);
    assert!(one[..SALT_BYTES] != other[..SALT_BYTES] && one[SALT_BYTES..] != other[SALT_BYTES..]);
    assert_eq!(key.open(Purpose::Root, b"bound", &one).unwrap(), b"same");
    assert_eq!(key.open(Purpose::Record, b"bound", &one), None);
    assert_eq!(key.open(Purpose::Root, b"other", &one), None);
    for len in 0..one.len() {
        let mut changed = one.clone();
        changed[len] ^= 1;
        assert_eq!(key.open(Purpose::Root, b"bound", &changed), None);
        assert_eq!(key.open(Purpose::Root, b"bound", &one[..len]), None);
    }
}

#[test]
fn each_secret_opens_its_own_slot_and_the_last_slot_stays() {
    let entropy = Entropy::default();
    let key = PoolKey::generate(&entropy).unwrap();
    let new = |text| SlotKey::new(&secret(text), &entropy).unwrap();
    let mut keyring = Keyring::new(&key, &new("one"), 0, &entropy).unwrap();
    assert!(keyring.remove(1).is_err());
    assert_eq!(keyring.add(&key, &new("two"), 0, &entropy), Ok(2));
    let opened = |it: &Keyring| {
        ["one", "two", "three"].map(|text| it.unlock(&secret(text)).unwrap().map(|it| it.1))
    };
    assert_eq!(opened(&keyring), [Some(1), Some(2), None]);
    assert!(keyring.remove(3).is_err() && keyring.remove(1).is_ok());
    assert_eq!(opened(&keyring), [None, Some(2), None]);
    let added = (0..20).filter_map(|_| keyring.add(&key, &new("more"), 0, &entropy).ok());
    assert_eq!(Vec::from_iter(added), Vec::from_iter(3..18));
    assert!(keyring.is_sound() && !encode(&keyring).windows(32).any(|it| *it == key.bytes[..]));
    assert_eq!(
        format!("{key:?} {:?}", new("one")),
        "PoolKey(..) SlotKey(..)"
    );
}

#[test]
fn a_passphrase_is_the_same_however_it_was_saved_and_other_bytes_are_exact() {
    let typed = "caf\u{e9} au lait";
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        Vec::from_iter(format!("\u{feff}{typed}\r\n").encode_utf16().flat_map(unit))
    };
    let saved = [
        "caf\u{e9} au lait\n",
        "\u{feff}caf\u{e9} au lait \r\n\r\n",
        " cafe\u{301}\u{a0}au lait",
    ];
    for bytes in saved
        .map(Vec::from)
        .into_iter()
        .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)])
    {
        assert_eq!(Secret::new(&bytes).bytes(), typed.as_bytes());
    }
    assert_eq!(secret("a\r\nb\rc\n").bytes(), b"a\nb\nc");
    for bytes in [&b"\xff\x80 \n"[..], b" \0\n", b"\xff\xfea", b"caf\xe9\n"] {
        assert_eq!(Secret::new(bytes).bytes(), bytes);
        assert!(Secret::new(bytes).oddity().unwrap().contains("UTF-8"));
    }
    assert_eq!(secret(typed).oddity(), None);
    assert!(secret("one\ntwo").oddity().unwrap().contains("lines"));
    assert!(secret("\"one\"").oddity().unwrap().contains("quotes"));
}

/// What `verify` says of this key, digest and signature. The simulation asks the same thousands of times.
pub fn remembered(question: Vec<u8>, verify: impl FnOnce() -> bool) -> bool {
    thread_local! {
        static ANSWERS: RefCell<LruCache<Vec<u8>, bool>> =
            RefCell::new(LruCache::new(NonZero::new(1024).unwrap()));
    }
    ANSWERS.with_borrow_mut(|it| *it.get_or_insert(question, verify))
}
