//! An open home in a directory.

use std::sync::Arc;

use rustix::fs::OFlags;

use super::footprint::LastFootprint;
use super::home::Home;
use super::lock::Lock;
use super::space::Gauge;
use super::watch::Watch;
use super::writer::{self, Writer};
use super::{file, journal, reserve, ring};
use crate::disk::holder::Holder;
use crate::disk::{
    Access, Buffer, Condition, Disk, DiskError, Entry, Reach, Result, Reuse, Space, Started, rules,
};

pub struct DirDisk {
    home: Arc<Home>,
    watch: Arc<Watch>,
    /// Those that the watch had seen before this handle was opened.
    old_disturbances: u64,
    gauge: Gauge,
    is_shared: bool,
    /// The alignment of a direct read, if one can be started without waiting for the device.
    quick_align: Option<usize>,
    writer: Option<Writer>,
}

impl DirDisk {
    pub fn open(
        home: Arc<Home>,
        access: &Access,
        holder: &Holder,
        last: &LastFootprint,
    ) -> Result<Self> {
        let mut is_shared = home.filesystem.may_be_share();
        let (watch, writer) = match *access {
            Access::Read => (Arc::new(Watch::start(&home)?), None),
            Access::Write { session, takeover } => {
                writer::require_writable(&home)?;
                let lock = writer::gone_if_missing(Lock::take(&home, holder, session, takeover))?;
                let watch = lock.watch.clone();
                is_shared |= lock.is_on_share();
                let writer = Writer::start(home.clone(), lock.clone(), last);
                let writer = writer::gone_if_missing(writer).inspect_err(|_| lock.release())?;
                (watch, Some(writer))
            }
        };
        Ok(Self {
            gauge: Gauge::new(&home, writer.is_some())?,
            is_shared,
            quick_align: quick_align(&home),
            old_disturbances: watch.disturbances(),
            home,
            watch,
            writer,
        })
    }

    fn writer(&self) -> Result<&Writer> {
        self.writer.as_ref().ok_or_else(rules::not_writable)
    }
}

fn quick_align(home: &Home) -> Option<usize> {
    let align = file::direct_align(&file::status(home.enter().ok()?, rules::JOURNAL).ok()?);
    (home.filesystem.starts_reads_at_once() && align > 0).then_some(align)
}

impl Disk for DirDisk {
    fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        self.writer()?.put(name, bytes)
    }

    fn get(&self, name: &str, offset: u64, len: usize) -> Result<Buffer> {
        let (directory, leaf) = rules::split(name)?;
        let directory = self.home.directory(directory);
        let read = directory.and_then(|directory| file::read(directory, leaf, offset, len));
        self.home.optional(read)?.ok_or(DiskError::NotFound)
    }

    fn start_get(&self, name: &str, offset: u64, len: usize, reuse: Reuse) -> Option<Started> {
        let align = self.quick_align?;
        rules::split(name).ok()?;
        let path = self.home.path().join(name);
        if reuse == Reuse::Unlikely {
            let file = file::open_cached(&path, OFlags::DIRECT)?;
            return ring::start_direct(file, offset, len, align);
        }
        let file = file::open_cached(&path, OFlags::empty())?;
        match file::read_cached(&file, offset, len) {
            Some(bytes) => Some(Box::new(|_| Ok(bytes))),
            None => ring::start_caching(file, offset, len),
        }
    }

    fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        let directory = rules::directory(directory)?;
        self.watch.listing(|| self.home.list(directory))
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.writer()?.delete_all(&[name])
    }

    fn delete_all(&self, names: &[String]) -> Result<()> {
        self.writer()?.delete_all(names)
    }

    fn write_journal(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        self.writer()?.write_journal(offset, bytes)
    }

    fn read_journal(&self) -> Result<Buffer> {
        journal::read(&self.home)
    }

    fn flush(&self) -> Result<()> {
        self.writer()?.flush()
    }

    fn check(&self) -> Result<Condition> {
        self.home.enter()?;
        let mut intact = self.watch.disturbances() == self.old_disturbances;
        if let Some(writer) = &self.writer {
            writer.check()?;
            intact &= writer.has_its_journal()?;
        }
        Ok(if intact {
            Condition::Intact
        } else {
            Condition::Disturbed
        })
    }

    fn space(&self) -> Result<Option<Space>> {
        let whole = match &self.writer {
            Some(writer) => writer.refill()?,
            None => reserve::is_whole(&self.home)?,
        };
        self.gauge.measure(&self.home, whole)
    }

    fn outside_changes(&self) -> u64 {
        self.writer.as_ref().map_or(0, Writer::outside_changes)
    }

    fn reach(&self) -> Reach {
        Reach::Local
    }

    fn is_shared(&self) -> bool {
        self.is_shared
    }

    fn abandon(&self) {
        self.writer.iter().for_each(Writer::abandon);
    }

    fn release(&self) {
        if let Some(writer) = &self.writer {
            writer.release();
        }
    }
}
