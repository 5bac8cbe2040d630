//! Wrong bytes under right checksums, in a pool that has no other trouble.

use super::run::{Outcome, Run};
use crate::fs::Fs;
use crate::pool::format::segment::ShardName;

impl Run {
    /// Falsifies the file data on one disk, and may empty another. Repair must rebuild that
    /// one as it was, and a scrub must put the first right.
    pub fn falsify(&mut self, fs: &Fs) -> Outcome {
        if !self.trouble.is_calm() || self.is_changing {
            return Ok(());
        }
        self.world.reprieve();
        self.convalesce(fs)?;
        let (disk, other) = (self.trouble.any_disk(), self.trouble.any_disk());
        let loses = self.trouble.tolerance > 1 && other != disk && self.rng.bool();
        self.tell(format!(
            "{disk} has wrong bytes; {other} is emptied: {loses}"
        ));
        // Without hashes it takes two more shards than k to tell which is wrong.
        let spare_shards = self.trouble.tolerance - usize::from(loses);
        for name in self.world.at(&disk, |place| place.objects()).into_keys() {
            let shard = name.split_once('/').and_then(|it| ShardName::of_file(it.1));
            let is_hashed = shard.and_then(|it| fs.pool().is_hashed_data(it.number));
            if is_hashed.is_some_and(|it| it || (spare_shards > 1 && !loses)) {
                self.world.at(&disk, |place| place.falsify(&name));
            }
        }
        let world = self.world.clone();
        let objects = || world.at(&other, |place| place.objects());
        // With `any-msr`, a rebuilt shard may be another combination than the lost one.
        let is_exact = loses && !fs.pool().status().code.spec.starts_with("any-msr");
        let mut lost = objects();
        lost.retain(|name, _| is_exact && name.contains('/'));
        if loses {
            self.world.at(&other, |place| place.empty());
        }
        let outcome = self.convalesce_watched(fs, || {
            for (name, bytes) in objects() {
                assert!(
                    lost.get(&name).is_none_or(|right| *right == bytes),
                    "repair has spread wrong bytes to {name} on {other}"
                );
            }
        });
        // Rot would bring the wrong bytes back, beside more harm than allows telling them from the right ones.
        self.world.at(&disk, |place| place.forget_old_blocks());
        outcome
    }
}
