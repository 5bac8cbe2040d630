//! The pool's key, wrapped once for each secret that opens it.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{AUTH_TAG_BYTES, KEY_BYTES, KeyBytes, derive};
use super::{Cipher, CryptoError, Entropy, PoolKey, PublicKey, Result, Salt, Secret};

/// A wrong key is tried on each.
const MOST_SLOTS: usize = 16;
const WRAPPED_BYTES: usize = KEY_BYTES + AUTH_TAG_BYTES;

pub type SlotNumber = u32;

/// Of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// The second choice of RFC 9106, which a small machine can afford.
    pub(super) const USUAL: Self = Self {
        memory_kib: 64 << 10,
        passes: 3,
        lanes: 4,
    };
    /// Unit tests open thousands of pools.
    const NEW: Self = match cfg!(test) {
        true => Self {
            memory_kib: 8,
            passes: 1,
            lanes: 1,
        },
        false => Self::USUAL,
    };

    fn is_sound(&self) -> bool {
        (1..=16).contains(&self.lanes)
            && (1..=64).contains(&self.passes)
            && (8 * self.lanes..=4 << 20).contains(&self.memory_kib)
    }
}

/// The primitives of a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Suite {
    /// With HKDF-SHA256, Ed25519 and Argon2id.
    Aes256Gcm,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// Never given out twice.
    pub number: SlotNumber,
    /// Seconds since 1970.
    pub added_at: u64,
    pub cost: Cost,
    secret_salt: Salt,
    wrapping_salt: Salt,
    wrapped: Vec<u8>,
}

/// It holds nothing secret, and is in every root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring {
    suite: Suite,
    public: PublicKey,
    next_number: SlotNumber,
    slots: Vec<Slot>,
}

/// A secret after Argon2id, from which a slot is made.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotKey {
    cost: Cost,
    salt: Salt,
    #[serde(with = "key_bytes")]
    bytes: KeyBytes,
}

mod key_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{KEY_BYTES, KeyBytes};

    pub fn serialize<S: Serializer>(bytes: &KeyBytes, out: S) -> Result<S::Ok, S::Error> {
        <[u8; KEY_BYTES]>::serialize(bytes, out)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<KeyBytes, D::Error> {
        <[u8; KEY_BYTES]>::deserialize(input).map(|bytes| Box::new(bytes.into()))
    }
}

impl fmt::Debug for SlotKey {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("SlotKey(..)")
    }
}

/// `argon2` wipes only memory that it is lent.
pub(super) fn stretch(argon2: &Argon2, secret: &[u8], salt: &[u8]) -> Result<KeyBytes> {
    let (mut memory, count) = (Zeroizing::new(Vec::new()), argon2.params().block_count());
    (memory.try_reserve_exact(count))
        .map_err(|_| CryptoError("get the memory that it takes to try a key"))?;
    memory.resize(count, Block::new());
    let mut bytes = KeyBytes::default();
    argon2
        .hash_password_into_with_memory(secret, salt, &mut bytes[..], &mut memory[..])
        .map_err(|_| CryptoError("stretch the key"))?;
    Ok(bytes)
}

impl SlotKey {
    /// Slow on purpose.
    pub fn new(secret: &Secret, entropy: &Entropy) -> Result<Self> {
        Self::derive(secret, Cost::NEW, entropy.salt()?)
    }

    pub(super) fn derive(secret: &Secret, cost: Cost, salt: Salt) -> Result<Self> {
        let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, Some(KEY_BYTES))
            .map_err(|_| CryptoError("stretch the key at that cost"))?;
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let bytes = stretch(&argon2, secret.bytes(), &salt)?;
        Ok(Self { cost, salt, bytes })
    }

    fn cipher(&self, salt: &Salt) -> Result<Cipher> {
        Cipher::new(&derive(&self.bytes[..], salt, b"qcfs slot")?)
    }
}

impl Slot {
    fn unwrap(&self, secret: &Secret, public: &PublicKey) -> Result<Option<PoolKey>> {
        let cipher =
            SlotKey::derive(secret, self.cost, self.secret_salt)?.cipher(&self.wrapping_salt)?;
        let mut wrapped = Zeroizing::new(self.wrapped.clone());
        let plain = cipher.decrypt(0, &public.0, &mut wrapped);
        let Some(plain) = plain.filter(|plain| plain.len() == KEY_BYTES) else {
            return Ok(None);
        };
        let mut bytes = KeyBytes::default();
        bytes.copy_from_slice(plain);
        Ok(Some(PoolKey::of_bytes(bytes)?).filter(|key| key.public == *public))
    }
}

impl Keyring {
    /// With one slot.
    pub fn new(key: &PoolKey, first: &SlotKey, now: u64, entropy: &Entropy) -> Result<Self> {
        let mut keyring = Self {
            suite: Suite::Aes256Gcm,
            public: key.public,
            next_number: 1,
            slots: Vec::new(),
        };
        keyring.add(key, first, now, entropy).map(|_| keyring)
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn cipher_name(&self) -> &'static str {
        match self.suite {
            Suite::Aes256Gcm => "aes-256-gcm",
        }
    }

    pub fn is_sound(&self) -> bool {
        let is_sound = |slot: &Slot| {
            slot.cost.is_sound()
                && slot.wrapped.len() == WRAPPED_BYTES
                && slot.number < self.next_number
        };
        (1..=MOST_SLOTS).contains(&self.slots.len())
            && self.slots.iter().all(is_sound)
            && self.slots.is_sorted_by(|a, b| a.number < b.number)
    }

    /// The pool's key, and the slot that gave it. `None` if the secret opens none.
    pub fn unlock(&self, secret: &Secret) -> Result<Option<(PoolKey, SlotNumber)>> {
        for slot in &self.slots {
            if let Some(key) = slot.unwrap(secret, &self.public)? {
                return Ok(Some((key, slot.number)));
            }
        }
        Ok(None)
    }

    pub fn add(
        &mut self,
        key: &PoolKey,
        new: &SlotKey,
        now: u64,
        entropy: &Entropy,
    ) -> Result<SlotNumber> {
        let number = self.next_number;
        if self.slots.len() >= MOST_SLOTS || number == SlotNumber::MAX {
            return Err(CryptoError("add another key; remove one first"));
        } else if !new.cost.is_sound() {
            return Err(CryptoError("add a key of that cost"));
        }
        let (wrapping_salt, mut wrapped) = (entropy.salt()?, vec![0; WRAPPED_BYTES]);
        (new.cipher(&wrapping_salt)?).encrypt(0, &self.public.0, &key.bytes[..], &mut wrapped)?;
        self.slots.push(Slot {
            number,
            added_at: now,
            cost: new.cost,
            secret_salt: new.salt,
            wrapping_salt,
            wrapped,
        });
        self.next_number += 1;
        Ok(number)
    }

    pub fn remove(&mut self, number: SlotNumber) -> Result<()> {
        let at = self.slots.iter().position(|slot| slot.number == number);
        let at = at.ok_or(CryptoError(
            "remove a key that the pool does not have; `qcfs key list` shows the numbers",
        ))?;
        if self.slots.len() == 1 {
            return Err(CryptoError(
                "remove the last key, as nothing would open the pool; add another first",
            ));
        }
        self.slots.remove(at);
        Ok(())
    }
}
