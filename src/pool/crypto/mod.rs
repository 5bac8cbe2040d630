//! Keys, and all that is done with them. No I/O. `docs/encryption.md` specifies each construction.
//!
//! The pool's key is never used as it is. Each encryption derives a key of its own from it and a fresh
//! [`Salt`], so the nonces under one key need only count from zero.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod secret;
mod slots;
#[cfg(test)]
mod tests;

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::digest::{self, SHA256};
use aws_lc_rs::hkdf::{self, HKDF_SHA256};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub use secret::Secret;
pub use slots::{Keyring, SlotKey, SlotNumber};

const KEY_BYTES: usize = 32;
pub const SALT_BYTES: usize = 16;
pub const AUTH_TAG_BYTES: usize = 16;
pub const SIGNATURE_BYTES: usize = 64;
/// What [`PoolKey::seal`] adds.
pub const ENVELOPE_BYTES: usize = SALT_BYTES + AUTH_TAG_BYTES;

pub type Salt = [u8; SALT_BYTES];
/// The first half of a SHA-256.
pub type Fingerprint = [u8; 16];

/// On the heap, so that moving it leaves no copy behind.
type KeyBytes = Box<Zeroizing<[u8; KEY_BYTES]>>;

/// The library or the kernel has refused. Bytes that are not authentic give `None` instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot {0}")]
pub struct CryptoError(&'static str);

type Result<T> = std::result::Result<T, CryptoError>;

/// What a derived key is for. No key serves two purposes.
#[derive(Clone, Copy)]
pub enum Purpose {
    Frames,
    Table,
    Root,
    Record,
    Signing,
}

impl Purpose {
    fn label(self) -> &'static [u8] {
        match self {
            Self::Frames => b"qcfs frames",
            Self::Table => b"qcfs table",
            Self::Root => b"qcfs root",
            Self::Record => b"qcfs record",
            Self::Signing => b"qcfs signing",
        }
    }
}

/// Where keys and salts come from: the kernel, on each call.
#[derive(Default)]
pub struct Entropy {
    #[cfg(test)]
    seeded: Option<parking_lot::Mutex<fastrand::Rng>>,
}

impl Entropy {
    /// The seed counts only in unit tests, where a simulation must replay.
    pub fn new(_seed: Option<u64>) -> Self {
        Self {
            #[cfg(test)]
            seeded: _seed.map(|seed| fastrand::Rng::with_seed(seed.rotate_left(29)).into()),
        }
    }

    fn fill(&self, mut out: &mut [u8]) -> Result<()> {
        #[cfg(test)]
        if let Some(seeded) = &self.seeded {
            seeded.lock().fill(out);
            return Ok(());
        }
        while !out.is_empty() {
            let flags = rustix::rand::GetRandomFlags::empty();
            let len = rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut *out, flags))
                .map_err(|_| CryptoError("get random bytes from the kernel"))?;
            out = &mut out[len..];
        }
        Ok(())
    }

    pub fn salt(&self) -> Result<Salt> {
        let mut salt = Salt::default();
        self.fill(&mut salt).map(|()| salt)
    }
}

fn sha256(parts: &[&[u8]]) -> digest::Digest {
    let mut context = digest::Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    context.finish()
}

pub fn fingerprint(parts: &[&[u8]]) -> Fingerprint {
    let digest = sha256(parts);
    std::array::from_fn(|at| digest.as_ref()[at])
}

/// HKDF-SHA256.
fn derive(key: &[u8], salt: &[u8], info: &[u8]) -> Result<KeyBytes> {
    let mut derived = KeyBytes::default();
    hkdf::Salt::new(HKDF_SHA256, salt)
        .extract(key)
        .expand(&[info], HKDF_SHA256)
        .and_then(|output| output.fill(&mut derived[..]))
        .map_err(|_| CryptoError("derive a key"))?;
    Ok(derived)
}

/// AES-256-GCM under one key. Each number may be given to `encrypt` once.
pub struct Cipher(LessSafeKey);

impl Cipher {
    fn new(key: &KeyBytes) -> Result<Self> {
        let key = UnboundKey::new(&AES_256_GCM, &key[..]);
        key.map(|key| Self(LessSafeKey::new(key)))
            .map_err(|_| CryptoError("set up a cipher"))
    }

    fn nonce(number: u32) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&number.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// `out` takes the ciphertext and then the tag.
    pub fn encrypt(&self, number: u32, bound: &[u8], plain: &[u8], out: &mut [u8]) -> Result<()> {
        let failure = CryptoError("encrypt");
        let (text, tag) = out.split_at_mut_checked(plain.len()).ok_or(failure)?;
        self.0
            .seal_out_of_place_scatter(Self::nonce(number), Aad::from(bound), plain, text, &[], tag)
            .map_err(|_| failure)
    }

    /// Decrypts in place. `None` if the bytes are not what was encrypted with this number and `bound`.
    pub fn decrypt<'a>(&self, number: u32, bound: &[u8], bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        let plain = (self.0).open_in_place(Self::nonce(number), Aad::from(bound), bytes);
        Some(plain.ok()?)
    }
}

/// Checks signatures. An encrypted pool's id is the fingerprint of this, so no disk can put another
/// in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey([u8; 32]);

/// The last 32 bits of the id of each encrypted pool, so that no disk can pass one off as plain.
const ENCRYPTED_MARK: u32 = 0xe2c2_7b7e;

pub fn is_encrypted(pool: u128) -> bool {
    pool as u32 == ENCRYPTED_MARK
}

impl PublicKey {
    pub fn pool(&self) -> u128 {
        u128::from_be_bytes(fingerprint(&[b"qcfs pool", &self.0])) >> 32 << 32
            | u128::from(ENCRYPTED_MARK)
    }

    /// The message without the signature at its end, if that is right.
    pub fn verify<'a>(&self, purpose: Purpose, bound: &[u8], signed: &'a [u8]) -> Option<&'a [u8]> {
        let (message, signature) = signed.split_last_chunk::<SIGNATURE_BYTES>()?;
        let digest = sha256(&[purpose.label(), bound, message]);
        let key = UnparsedPublicKey::new(&ED25519, &self.0);
        let verify = || key.verify(digest.as_ref(), signature).is_ok();
        #[cfg(test)]
        let verify = || tests::remembered([&self.0, digest.as_ref(), signature].concat(), verify);
        verify().then_some(message)
    }
}

/// The key of one pool, for all its life. It is wiped when dropped.
pub struct PoolKey {
    bytes: KeyBytes,
    signer: Ed25519KeyPair,
    public: PublicKey,
}

impl fmt::Debug for PoolKey {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("PoolKey(..)")
    }
}

impl PoolKey {
    pub fn generate(entropy: &Entropy) -> Result<Self> {
        let mut bytes = KeyBytes::default();
        entropy.fill(&mut bytes[..])?;
        Self::of_bytes(bytes)
    }

    fn of_bytes(bytes: KeyBytes) -> Result<Self> {
        let failure = CryptoError("derive the signing key");
        let seed = derive(&bytes[..], &Salt::default(), Purpose::Signing.label())?;
        let signer = Ed25519KeyPair::from_seed_unchecked(&seed[..]).map_err(|_| failure)?;
        let public = signer.public_key().as_ref().try_into();
        Ok(Self {
            public: PublicKey(public.map_err(|_| failure)?),
            bytes,
            signer,
        })
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// To encrypt with it, the salt must be one that nothing has been encrypted with.
    pub fn cipher(&self, purpose: Purpose, salt: &Salt) -> Result<Cipher> {
        Cipher::new(&derive(&self.bytes[..], salt, purpose.label())?)
    }

    /// Puts a message in an envelope: a fresh salt, the ciphertext and the tag.
    pub fn seal(
        &self,
        purpose: Purpose,
        bound: &[u8],
        plain: &[u8],
        entropy: &Entropy,
    ) -> Result<Vec<u8>> {
        let salt = entropy.salt()?;
        let mut envelope = vec![0; plain.len() + ENVELOPE_BYTES];
        let (head, rest) = envelope.split_at_mut(SALT_BYTES);
        head.copy_from_slice(&salt);
        self.cipher(purpose, &salt)?
            .encrypt(0, bound, plain, rest)?;
        Ok(envelope)
    }

    pub fn open(&self, purpose: Purpose, bound: &[u8], envelope: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = envelope.split_first_chunk()?;
        let (cipher, mut bytes) = (self.cipher(purpose, salt).ok()?, rest.to_vec());
        let len = cipher.decrypt(0, bound, &mut bytes)?.len();
        bytes.truncate(len);
        Some(bytes)
    }

    /// Appends a signature of the message and `bound`, whose length is fixed for each purpose.
    pub fn sign(&self, purpose: Purpose, bound: &[u8], mut message: Vec<u8>) -> Result<Vec<u8>> {
        let digest = sha256(&[purpose.label(), bound, &message]);
        let signature = self.signer.try_sign(digest.as_ref());
        message.extend_from_slice(signature.map_err(|_| CryptoError("sign"))?.as_ref());
        Ok(message)
    }
}
