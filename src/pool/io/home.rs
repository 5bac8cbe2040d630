//! Opening a home, and reading what it says about the pool.

use std::sync::Arc;

use super::link::Link;
use crate::disk::{
    self, Access, Address, Buffer, Disk, DiskError, JOURNAL_ALIGN, Reach, Site, Survey,
};
use crate::pool::Options;
use crate::pool::choose::DiskLog;
use crate::pool::format::history::MountId;
use crate::pool::format::label::{LABEL, Label};
use crate::pool::format::root::{MOST_ROOT_BYTES, RootName};
use crate::pool::format::{Format, FormatError};

/// Older roots than these were never the last to be acknowledged.
const MOST_ROOTS_READ: usize = 8;
const MOST_PARTS_RETRIED: usize = 64;
const MOST_LABEL_BYTES: usize = 64 << 10;

pub struct Home {
    pub address: Address,
    pub label: Label,
    pub disk: Arc<dyn Disk>,
    pub label_check: Result<Format, FormatError>,
    pub roots: Vec<RootName>,
    pub log: DiskLog,
    /// Why some of a root could not be read.
    pub read_error: Option<DiskError>,
    pub space: Option<disk::Space>,
}

/// The homes in a place.
pub fn labels(survey: &Survey) -> impl Iterator<Item = Label> {
    survey
        .entries
        .iter()
        .flatten()
        .filter_map(|name| Label::of_home(name))
}

/// Reads an object that every disk has a copy of. A file that cannot be read is damaged, and the copies make
/// up for it. A store has no bad sectors, so its error stands.
pub fn read_copy(disk: &dyn Disk, name: &str, offset: u64, len: usize) -> disk::Result<Buffer> {
    match disk.get(name, offset, len) {
        Err(DiskError::Failed(_)) if disk.reach() != Reach::Store => Ok(Buffer::default()),
        Err(DiskError::NotFound) => Ok(Buffer::default()),
        other => other,
    }
}

/// A root holds its sectors twice, so one that cannot be read need not take the rest with it. It comes back
/// as ones, so that it does not pass for a part that was never written, and with the error.
fn read_root(
    disk: &dyn Disk,
    name: RootName,
    len: usize,
) -> disk::Result<(Buffer, Option<DiskError>)> {
    let error = match disk.get(&name.file(), 0, len) {
        Err(error @ DiskError::Failed(_)) if disk.reach() != Reach::Store => error,
        Err(DiskError::NotFound) => return Ok((Buffer::default(), None)),
        read => return Ok((read?, None)),
    };
    let mut root = Buffer::dirty(len);
    root.fill(u8::MAX);
    for (index, part) in root
        .chunks_mut(JOURNAL_ALIGN)
        .enumerate()
        .take(MOST_PARTS_RETRIED)
    {
        let bytes = read_copy(
            disk,
            &name.file(),
            (index * JOURNAL_ALIGN) as u64,
            part.len(),
        )?;
        part.iter_mut()
            .zip(&bytes[..])
            .for_each(|(out, byte)| *out = *byte);
    }
    Ok((root, Some(error)))
}

pub fn check_label(disk: &dyn Disk, label: Label) -> disk::Result<Result<Format, FormatError>> {
    Ok(label.check(&read_copy(disk, LABEL, 0, MOST_LABEL_BYTES)?))
}

impl Home {
    pub fn open(
        site: &dyn Site,
        address: &Address,
        label: Label,
        access: &Access,
    ) -> disk::Result<Self> {
        let disk = site.open(&label.home(), access)?;
        (disk.read_journal())
            .and_then(|journal| Self::read(disk.clone(), address, label, access, journal))
            .inspect_err(|_| disk.release())
    }

    /// Like `open`, but first frees a lock that is still held by `ended`, a mount that the pool has
    /// gone on from. It could not give the lock up if the disk was away, and nothing else would.
    pub fn open_after(
        site: &dyn Site,
        address: &Address,
        label: Label,
        access: &Access,
        ended: Option<MountId>,
    ) -> disk::Result<Self> {
        match (Self::open(site, address, label, access), ended) {
            (Err(DiskError::Busy(_)), Some(MountId(session))) => {
                let takeover = false;
                site.open(&label.home(), &Access::Write { session, takeover })?
                    .release();
                Self::open(site, address, label, access)
            }
            (opened, _) => opened,
        }
    }

    /// The mount that wrote the newest root here, if its lock can outlive it.
    pub fn remote_writer(&self) -> Option<MountId> {
        let newest = self.roots.last()?;
        self.disk.is_shared().then_some(newest.stamp.mount)
    }

    /// Makes a home that is empty.
    pub fn create(
        site: &dyn Site,
        address: &Address,
        label: Label,
        access: &Access,
    ) -> disk::Result<Self> {
        site.create(&label.home())?;
        // Reading its blank journal would add to the cost of a repair.
        let read = |disk: Arc<dyn Disk>| {
            Self::read(disk.clone(), address, label, access, Buffer::default())
                .inspect_err(|_| disk.release())
        };
        (site.open(&label.home(), access).and_then(read))
            .inspect_err(|_| drop(site.erase(&label.home())))
    }

    fn read(
        disk: Arc<dyn Disk>,
        address: &Address,
        label: Label,
        access: &Access,
        journal: Buffer,
    ) -> disk::Result<Self> {
        let entries = disk.list("")?.into_iter();
        let mut roots: Vec<(RootName, u64)> = entries
            .filter_map(|entry| Some((RootName::of_file(&entry.name)?, entry.len?)))
            .collect();
        roots.sort();
        let (mut copies, mut read_error) = (Vec::new(), None);
        for &(name, len) in roots.iter().rev().take(MOST_ROOTS_READ) {
            let len = len.min(MOST_ROOT_BYTES as u64) as usize;
            let (copy, error) = read_root(&*disk, name, len)?;
            copies.push((name, copy));
            read_error = read_error.or(error);
        }
        let space = disk.space();
        Ok(Self {
            address: address.clone(),
            label_check: check_label(&*disk, label)?,
            roots: roots.into_iter().map(|(name, _)| name).collect(),
            log: DiskLog {
                member: label.member,
                address: address.clone(),
                is_vouched_for: false,
                is_given: false,
                roots: copies,
                journal,
                may_be_behind: false,
            },
            read_error,
            space: if matches!(access, Access::Read) {
                space.unwrap_or(None)
            } else {
                space?
            },
            label,
            disk,
        })
    }

    pub fn link(&self, options: &Options) -> Arc<Link> {
        let link = Link::new(self.label, &self.address, self.disk.clone(), options);
        self.roots.iter().for_each(|&name| link.note_root(name));
        link.note_label(self.label_check.clone().ok());
        Arc::new(link)
    }
}
