//! How a writer left the directories of a home, so that the next can tell whether anyone came between.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::home::Home;
use crate::disk::Result;

/// When a directory last gained or lost a name. No program can set it, so a copy has another.
type Changed = Option<(i64, i64)>;

/// Of the last writer at a site, which this outlives.
#[derive(Default)]
pub struct LastFootprint(Mutex<Option<Arc<Footprint>>>);

pub struct Footprint {
    directories: Mutex<BTreeMap<String, Changed>>,
    /// How many writers so far have found the home other than the last one left it.
    pub outside_changes: u64,
}

fn changed(directory: &File) -> Changed {
    let status = directory.metadata().ok()?;
    Some((status.ctime(), status.ctime_nsec()))
}

impl LastFootprint {
    /// Starts the footprint of a new writer.
    pub fn follow(&self, home: &Home, names: &[String]) -> Result<Arc<Footprint>> {
        let mut directories = BTreeMap::new();
        for name in names {
            let directory = home.optional(home.directory(name))?;
            directories.insert(name.clone(), directory.as_ref().and_then(changed));
        }
        let is_known = directories.values().all(Option::is_some);
        let mut last = self.0.lock();
        let outside_changes = last.as_ref().map_or(0, |last| {
            last.outside_changes + u64::from(!is_known || *last.directories.lock() != directories)
        });
        let footprint = Footprint {
            directories: Mutex::new(directories),
            outside_changes,
        };
        Ok(last.insert(Arc::new(footprint)).clone())
    }
}

impl Footprint {
    /// Follows a change of our own, which must not cover up one by someone else.
    pub fn note(&self, name: &str, directory: &File, is_disturbed: bool) {
        if !name.is_empty() {
            let mut directories = self.directories.lock();
            directories.insert(name.into(), changed(directory).filter(|_| !is_disturbed));
        }
    }
}
