//! Writes the bytes of roots and records to three disks in memory.

use crate::code::Code;
use crate::disk::{Address, Buffer};
use crate::pool::choose::*;
use crate::pool::format::encode;
use crate::pool::format::label::{Label, MemberId};
use crate::pool::format::layout::Layout;
use crate::pool::format::record::Record;
use crate::pool::format::root::{MemberRecord, Role, Root, RootName};
use crate::pool::format::sectors::{Purpose, SECTOR, SectorCodec};

const POOL: u128 = 7;
pub const ALL: &[MemberId] = &[0, 1, 2];
const JOURNAL: SectorCodec = SectorCodec {
    pool: POOL,
    purpose: Purpose::Journal,
};

/// A mount, which writes a change by a user with each root and record.
#[derive(Clone)]
pub struct Writer {
    pub epoch: u64,
    pub stamp: Stamp,
    pub parent: u32,
    pub history: History,
    pub write_set: &'static [MemberId],
    /// Is written in place of a new change.
    pub inherited: Option<Change>,
}

pub fn stamp(mount: u64, sequence: u64) -> Stamp {
    let mount = MountId(mount);
    Stamp { mount, sequence }
}

/// Three disks with the first root of mount 9.
pub fn begin() -> (Vec<DiskLog>, Writer) {
    let disk = |&member| DiskLog {
        address: crate::disk::Address::of_path(format!("/d{member}").into()),
        is_vouched_for: false,
        is_given: true,
        member,
        roots: Vec::new(),
        journal: Buffer::default(),
        may_be_behind: false,
    };
    let mut disks: Vec<DiskLog> = ALL.iter().map(disk).collect();
    let mut writer = Writer {
        epoch: 1,
        stamp: stamp(9, 0),
        parent: 0,
        history: History::default(),
        write_set: ALL,
        inherited: None,
    };
    writer.root(&mut disks);
    (disks, writer)
}

impl Writer {
    /// Mounts these disks alone.
    pub fn mount(disks: &[DiskLog], mount: u64, write_set: &'static [MemberId]) -> Self {
        let merged = merge(disks);
        let state = nth(&merged, 0);
        Self {
            epoch: state.root.name.epoch + 1,
            stamp: stamp(mount, 0),
            parent: state.checksum,
            history: merged.history_after(&state),
            write_set,
            inherited: None,
        }
    }

    fn next_change(&mut self) -> Option<Change> {
        self.stamp = self.stamp.next();
        self.inherited.clone().or(Some(Change {
            stamp: self.stamp,
            after: self.stamp.sequence - 1,
            write_set: self.write_set.into(),
            confirmed: false,
        }))
    }

    pub fn root(&mut self, reached: &mut [DiskLog]) {
        let member = |&member: &MemberId| {
            let label = Label {
                pool: POOL,
                seat: member as u32,
                member,
            };
            MemberRecord::new(label, &Address::of_path("/d".into()), Role::Settled, true)
        };
        let code = Code::build(&"rs:k=1".parse().unwrap(), ALL.len()).unwrap();
        let root = Root {
            change: self.next_change(),
            name: RootName {
                epoch: self.epoch,
                stamp: self.stamp,
            },
            parent: self.parent,
            history: self.history.clone(),
            write_set: self.write_set.into(),
            members: ALL.iter().map(member).collect(),
            layouts: vec![Layout::new(0, code, vec![0, 1, 2], 4096)],
            ..Root::default()
        };
        let bytes;
        (bytes, self.parent) = root.to_bytes(POOL);
        for disk in reached {
            disk.roots.push((root.name, Buffer::copy_of(&bytes)));
        }
    }

    /// Fills eight sectors, none of which is repeated.
    pub fn record(&mut self, reached: &mut [DiskLog]) {
        let message = encode(&Record {
            parent: self.parent,
            change: self.next_change(),
            index: vec![1; 7 * SECTOR],
            ..Record::default()
        });
        self.parent = crc32fast::hash(&message);
        let wrapped = JOURNAL.wrap(self.stamp, &message, 1);
        for disk in reached {
            disk.journal = [&disk.journal[..], &wrapped].concat().into();
        }
    }
}

pub fn sector(disk: &mut DiskLog, index: usize) -> &mut [u8] {
    &mut disk.journal[index * SECTOR..][..SECTOR]
}

pub fn merge(disks: &[DiskLog]) -> MergedLog<'_> {
    MergedLog::new(POOL, disks)
}

/// Counts from the newest state.
pub fn nth<'a>(merged: &'a MergedLog, n: usize) -> State<'a> {
    merged.states().nth(n).unwrap()
}

pub fn last_change(disks: &[DiskLog]) -> Option<Change> {
    nth(&merge(disks), 0).change().cloned()
}
