//! The roots and records of an encrypted pool. `docs/encryption.md` says what each part protects against.
//!
//! A root has a part in the clear, which upkeep changes without the key, and a *vault*, which it copies.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::contents::{Contents, Logical, Physical};
use super::history::{Change, Stamp};
use super::label::MemberId;
use super::record::Record;
use super::root::Root;
use super::segment::Segment;
use super::settings::Settings;
use super::{FormatError, decode, encode};
use crate::disk::{Address, Buffer};
use crate::pool::SegmentId;
use crate::pool::crypto::{
    CryptoError, Entropy, Keyring, PoolKey, PublicKey, Purpose, SIGNATURE_BYTES,
};

/// What only a holder of the key can write.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Signed {
    keyring: Keyring,
    /// Rises with each root that is written with the key.
    counter: u64,
    /// Of that root. The records after it have the next ones.
    stamp: Stamp,
    members: Vec<(MemberId, Address)>,
    next_segment: SegmentId,
    physical: Physical,
    /// The logical map and the settings.
    sealed: ByteBuf,
}

#[derive(Clone, Debug)]
pub struct Vault {
    signed: Signed,
    bytes: ByteBuf,
    /// The records that followed the root which sealed it, if this root was written without the key.
    carried: Vec<Record>,
    /// The whole root is signed, so it was written with the key.
    is_root_signed: bool,
}

#[derive(Serialize, Deserialize)]
struct SignedRecord {
    parent: u32,
    change: Option<Change>,
    next_segment: SegmentId,
    segments: Vec<Segment>,
    /// The whole record.
    sealed: ByteBuf,
}

fn bound(stamp: Stamp) -> Vec<u8> {
    [stamp.mount.0, stamp.sequence]
        .map(u64::to_le_bytes)
        .concat()
}

/// Tells the signature of a vault from that of a whole root.
const OF_VAULT: &[u8] = b"v";
const OF_ROOT: &[u8] = b"r";

/// `rest` is what follows the format in the message.
pub(super) fn decode_root(message: &[u8], rest: &[u8]) -> Result<Root, FormatError> {
    let (mut root, bytes, carried): (Root, ByteBuf, Vec<ByteBuf>) = decode(rest)?;
    let signed: Signed = decode(&bytes)?;
    let public = signed.keyring.public();
    let is_root_signed = public.verify(Purpose::Root, OF_ROOT, message).is_some();
    let is_unsigned = message.ends_with(&[0; SIGNATURE_BYTES]);
    if !signed.keyring.is_sound()
        || public.verify(Purpose::Root, OF_VAULT, &bytes).is_none()
        || !(is_root_signed || is_unsigned)
    {
        return Err(FormatError::Damaged);
    }
    let stamps = std::iter::successors(Some(signed.stamp.next()), |it| Some(it.next()));
    let carried = carried
        .iter()
        .zip(stamps)
        .map(|(it, stamp)| Record::from_signed(it, &public, stamp));
    let carried = carried.collect::<Result<_, _>>()?;
    root.next_segment = root.next_segment.max(signed.next_segment);
    root.contents = Contents {
        physical: signed.physical.clone(),
        ..Contents::default()
    };
    root.settings = Settings::default();
    root.vault = Some(
        Vault {
            signed,
            bytes,
            carried,
            is_root_signed,
        }
        .into(),
    );
    Ok(root)
}

impl Vault {
    pub fn keyring(&self) -> &Keyring {
        &self.signed.keyring
    }

    pub fn counter(&self) -> u64 {
        self.signed.counter
    }

    /// Of the last root or record that was written with the key.
    pub fn last_stamp(&self) -> Stamp {
        self.carried
            .iter()
            .fold(self.signed.stamp, |it, _| it.next())
    }

    pub fn carried(&self) -> &[Record] {
        &self.carried
    }

    pub fn is_root_signed(&self) -> bool {
        self.is_root_signed
    }

    /// As they were when the key was last used.
    pub fn members(&self) -> &[(MemberId, Address)] {
        &self.signed.members
    }

    /// With the records that follow its root, for a root that is written without the key.
    pub fn carrying(&self, records: &[Record]) -> Self {
        Self {
            carried: [&self.carried, records].concat(),
            ..self.clone()
        }
    }

    /// The root with all that it holds, and all records since the vault was sealed. `records` follow the root.
    pub fn open(
        &self,
        key: &PoolKey,
        root: &Root,
        records: &[Record],
    ) -> Result<(Root, Vec<Record>), FormatError> {
        let mut stamp = self.signed.stamp;
        let plain = key
            .open(Purpose::Root, &bound(stamp), &self.signed.sealed)
            .ok_or(FormatError::Damaged)?;
        let (logical, settings): (Logical, Settings) = decode(&plain)?;
        let mut root = Root {
            settings,
            ..root.clone()
        };
        root.contents.logical = logical;
        let open = |record: &Record| {
            stamp = stamp.next();
            let signed: SignedRecord = decode(&record.signed)?;
            let plain = key
                .open(Purpose::Record, &bound(stamp), &signed.sealed)
                .ok_or(FormatError::Damaged)?;
            // Another root may have confirmed its change.
            Ok(Record {
                change: record.change.clone(),
                ..Record::from_message(&plain, &root.format)?
            })
        };
        let records = self
            .carried
            .iter()
            .chain(records)
            .map(open)
            .collect::<Result<_, _>>()?;
        root.contents
            .is_sound()
            .then_some((root, records))
            .ok_or(FormatError::Damaged)
    }
}

impl Root {
    /// Without its signature.
    fn message_around(&self, vault: &[u8], carried: &[Record]) -> Vec<u8> {
        let clear = Self {
            contents: Contents::default(),
            settings: Settings::default(),
            ..self.clone()
        };
        let carried = Vec::from_iter(carried.iter().map(|it| serde_bytes::Bytes::new(&it.signed)));
        self.format
            .encode(&(clear, serde_bytes::Bytes::new(vault), carried))
    }

    /// Like `to_bytes`, with a new vault.
    pub fn to_sealed_bytes(
        &self,
        key: &PoolKey,
        keyring: &Keyring,
        counter: u64,
        entropy: &Entropy,
    ) -> Result<(Buffer, u32), CryptoError> {
        let (stamp, plain) = (
            self.name.stamp,
            encode(&(&self.contents.logical, &self.settings)),
        );
        let signed = Signed {
            keyring: keyring.clone(),
            counter,
            stamp,
            members: self
                .members
                .iter()
                .map(|it| (it.id, it.address.clone()))
                .collect(),
            next_segment: self.next_segment,
            physical: self.contents.physical.clone(),
            sealed: key
                .seal(Purpose::Root, &bound(stamp), &plain, entropy)?
                .into(),
        };
        let vault = key.sign(Purpose::Root, OF_VAULT, encode(&signed))?;
        let message = key.sign(Purpose::Root, OF_ROOT, self.message_around(&vault, &[]))?;
        Ok(self.wrap(key.public().pool(), &message))
    }

    /// Like `to_bytes`, with the vault of an earlier root.
    pub fn to_unsigned_bytes(&self, pool: u128, vault: &Vault) -> (Buffer, u32) {
        self.wrap(
            pool,
            &[
                &self.message_around(&vault.bytes, &vault.carried)[..],
                &[0; SIGNATURE_BYTES],
            ]
            .concat(),
        )
    }
}

impl Record {
    pub fn to_signed(
        &self,
        key: &PoolKey,
        stamp: Stamp,
        entropy: &Entropy,
    ) -> Result<Vec<u8>, CryptoError> {
        let signed = SignedRecord {
            parent: self.parent,
            change: self.change.clone(),
            next_segment: self.next_segment,
            segments: self.segments.clone(),
            sealed: key
                .seal(Purpose::Record, &bound(stamp), &encode(self), entropy)?
                .into(),
        };
        key.sign(Purpose::Record, &bound(stamp), encode(&signed))
    }

    /// With only what is in the clear.
    pub fn from_signed(
        message: &[u8],
        public: &PublicKey,
        stamp: Stamp,
    ) -> Result<Self, FormatError> {
        let bytes = public
            .verify(Purpose::Record, &bound(stamp), message)
            .ok_or(FormatError::Damaged)?;
        let SignedRecord {
            parent,
            change,
            next_segment,
            segments,
            ..
        } = decode(bytes)?;
        let is_sound = next_segment < SegmentId::END && segments.iter().all(Segment::is_sound);
        let record = Self {
            parent,
            change,
            next_segment,
            segments,
            signed: message.into(),
            ..Self::default()
        };
        is_sound.then_some(record).ok_or(FormatError::Damaged)
    }
}
