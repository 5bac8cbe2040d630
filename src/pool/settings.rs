//! Changes to what a pool keeps for its user: its settings and its keys. The next root records them.

use super::crypto::{Keyring, PoolKey, SlotKey, SlotNumber};
use super::format::Feature;
use super::{Compression, Error, Key, Pool, Refusal};

impl Pool {
    /// What opens this pool again.
    pub fn key(&self) -> Key {
        self.context.options.key.clone()
    }

    pub fn set_compression(&self, compression: Compression) -> Result<(), Refusal> {
        self.require_writable()?;
        if compression != Compression::Off {
            self.membership.use_feature(Feature::Compression)?;
        }
        self.membership
            .change_settings(|settings, _| settings.compression = compression);
        Ok(())
    }

    fn change_keys<T>(
        &self,
        change: impl FnOnce(&mut Keyring, &PoolKey) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if !self.context.is_encrypted() {
            return Err(Refusal::Other(
                "the pool is not encrypted; that is chosen with `qcfs init --encrypt`".into(),
            ));
        }
        self.require_writable()?;
        let key = self.context.key().ok_or(Error::Locked)?;
        self.membership
            .change_settings(|_, keyring| change(keyring.as_mut().ok_or(Error::Locked)?, key))
    }

    pub fn add_key(&self, new: &SlotKey) -> Result<SlotNumber, Refusal> {
        self.change_keys(|keyring, key| {
            Ok(keyring.add(key, new, self.clock().date(), self.context.entropy())?)
        })
    }

    pub fn remove_key(&self, number: SlotNumber) -> Result<(), Refusal> {
        self.change_keys(|keyring, _| Ok(keyring.remove(number)?))
    }
}
