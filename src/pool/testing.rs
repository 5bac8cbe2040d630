//! The parts of a new pool on simulated disks. Each is built when it is first asked for, with those
//! below it and none above.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use super::appender::Appender;
use super::base::Base;
use super::catalog::{Catalog, Edit, Pages};
use super::choose::State;
use super::commit::CommitLog;
use super::compaction::Compaction;
use super::context::Context;
use super::damage::DamageLog;
use super::format::history::{History, MountId};
use super::format::label::Label;
use super::format::root::{MemberRecord, Role, Root, ScrubRecord};
use super::format::segment::{Account, Kind, Segment};
use super::io::{Link, make_homes};
use super::membership::{Membership, Roster};
use super::monitor::Monitor;
use super::reader::Reader;
use super::repair::Repairer;
use super::store::SegmentStore;
use super::{Options, Place, Result, Tag};
use crate::code::Code;
use crate::disk::Address;
use crate::disk::sim::{self, Operation, World};
use crate::pool::format::layout::Layout;

pub const TAG: Tag = Tag {
    owner: 7,
    offset: 0,
};

pub struct Rig {
    pub world: World,
    pub disks: Vec<Address>,
    pub context: Arc<Context>,
    pub membership: Arc<Membership>,
    root: Root,
    damage: OnceCell<Arc<DamageLog>>,
    monitor: OnceCell<Arc<Monitor>>,
    store: OnceCell<Arc<SegmentStore>>,
    catalog: OnceCell<Arc<Catalog>>,
    appender: OnceCell<Arc<Appender>>,
    reader: OnceCell<Arc<Reader>>,
    compaction: OnceCell<Arc<Compaction>>,
    log: OnceCell<Arc<CommitLog>>,
    repairer: OnceCell<Arc<Repairer>>,
}

pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes that compress about as text does.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let words = [
        "the ",
        "pool ",
        "keeps ",
        "each ",
        "shard ",
        "on a disk ",
        "of its own, ",
        "and repairs it.\n",
    ];
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| words[rng.usize(..words.len())].bytes())
        .flatten()
        .take(len)
        .collect()
}

impl Rig {
    /// Three disks, of which any two hold everything, and segments of 512 KiB.
    pub fn new() -> Self {
        let world = World::new(0);
        let options = Options::simulated(&world, 1);
        let context = Context::new(5, MountId(6), false, &options);
        let disks = Vec::from(["/d0", "/d1", "/d2"].map(|it| Address::of_path(it.into())));
        let label = |seat| Label {
            pool: 5,
            seat,
            member: seat.into(),
        };
        let homes = make_homes(
            &options,
            &disks,
            (0..3).map(label).collect(),
            context.access(),
        )
        .unwrap();
        let code = Code::build(&"rs:k=2".parse().unwrap(), 3).unwrap();
        let root = Root {
            members: homes
                .iter()
                .map(|it| MemberRecord::new(it.label, &it.address, Role::Settled, true))
                .collect(),
            layouts: vec![Layout::new(0, code, vec![0, 1, 2], 16 << 10)],
            scrub: ScrubRecord::unscrubbed(options.clock.date()),
            ..Root::default()
        };
        let mut roster = Roster::of_root(&root, History::default(), context.now()).unwrap();
        for home in &homes {
            let survey = world.site(&home.address).survey().unwrap();
            roster.seat(home.label.member, &survey, home, &options);
        }
        Self {
            membership: Membership::new(&context, roster),
            world,
            disks,
            context,
            root,
            damage: OnceCell::new(),
            monitor: OnceCell::new(),
            store: OnceCell::new(),
            catalog: OnceCell::new(),
            appender: OnceCell::new(),
            reader: OnceCell::new(),
            compaction: OnceCell::new(),
            log: OnceCell::new(),
            repairer: OnceCell::new(),
        }
    }

    pub fn damage(&self) -> &Arc<DamageLog> {
        (self.damage).get_or_init(|| DamageLog::new(&self.context, &self.root.damaged))
    }

    pub fn monitor(&self) -> &Arc<Monitor> {
        (self.monitor).get_or_init(|| Monitor::new(&self.context, &self.membership, self.damage()))
    }

    pub fn store(&self) -> &Arc<SegmentStore> {
        (self.store).get_or_init(|| {
            SegmentStore::new(
                &self.context,
                &self.membership,
                self.damage(),
                self.monitor(),
                self.root.next_segment,
            )
        })
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        (self.catalog).get_or_init(|| {
            Catalog::new(
                &self.context,
                &self.membership,
                self.damage(),
                self.store(),
                &self.root.contents,
            )
        })
    }

    pub fn appender(&self) -> &Arc<Appender> {
        (self.appender).get_or_init(|| {
            Appender::new(
                &self.context,
                &self.membership,
                self.damage(),
                self.monitor(),
                self.store(),
                self.catalog(),
            )
        })
    }

    pub fn base(&self) -> Base {
        Base {
            context: self.context.clone(),
            membership: self.membership.clone(),
            damage: self.damage().clone(),
            monitor: self.monitor().clone(),
            store: self.store().clone(),
            catalog: self.catalog().clone(),
            appender: self.appender().clone(),
        }
    }

    pub fn reader(&self) -> &Arc<Reader> {
        self.reader.get_or_init(|| Reader::new(&self.base()))
    }

    pub fn compaction(&self) -> &Arc<Compaction> {
        (self.compaction).get_or_init(|| Compaction::new(&self.base(), self.reader()))
    }

    pub fn log(&self) -> &Arc<CommitLog> {
        let state = State {
            root: &self.root,
            records: &[],
            checksum: 0,
        };
        (self.log).get_or_init(|| CommitLog::new(&self.base(), self.compaction(), &state))
    }

    pub fn repairer(&self) -> &Arc<Repairer> {
        (self.repairer).get_or_init(|| Repairer::new(&self.base(), self.log()))
    }

    pub fn at<T>(&self, disk: usize, act: impl FnOnce(&mut sim::Place) -> T) -> T {
        self.world.at(&self.disks[disk], act)
    }

    pub fn link(&self, disk: usize) -> Arc<Link> {
        self.membership.view().members[disk].link.clone().unwrap()
    }

    pub fn wait(&self, seconds: u64) {
        self.world.time().run(Duration::from_secs(seconds));
    }

    /// The names of a disk's shards.
    pub fn shards(&self, disk: usize) -> Vec<String> {
        let names = self.at(disk, |place| place.objects()).into_keys();
        names.filter(|name| name.contains('/')).collect()
    }

    /// Flips a bit in the first block of a shard.
    pub fn rot(&self, segment: &Segment, slot: usize) {
        self.at(slot, |it| {
            it.edit(&segment.shard(slot).path(), |bytes| bytes[9] ^= 1)
        });
    }

    /// What a disk is asked to do meanwhile.
    pub fn operations(&self, disk: usize, act: impl FnOnce()) -> Vec<Operation> {
        self.at(disk, |place| place.log = Some(Vec::new()));
        act();
        let log = self.at(disk, |place| place.log.take()).unwrap();
        log.into_iter().map(|io| io.operation).collect()
    }

    /// Writes a segment through the store alone.
    pub fn put(&self, bytes: &[u8]) -> (Segment, Place) {
        let (segment, _, place) = self.put_with_account(bytes);
        (segment, place)
    }

    pub fn put_with_account(&self, bytes: &[u8]) -> (Segment, Account, Place) {
        let mut open = self.store().begin_segment(Kind::Data);
        let place = open.add(TAG, bytes).unwrap();
        let sealed = open.seal();
        let (written, account) = self.store().put(&sealed).unwrap();
        (written.segment, account, place)
    }

    /// Also lists it, and counts its bytes as live.
    pub fn keep(&self, bytes: &[u8]) -> (Segment, Place) {
        let (segment, account, place) = self.put_with_account(bytes);
        self.catalog().add_fresh(segment.clone(), account);
        self.membership
            .note_holders(&segment, &self.membership.view().links());
        self.catalog().account(&[place], &[], true);
        (segment, place)
    }

    /// The catalog's share of a commit.
    pub fn edit_map(&self, pages: &Pages) -> Result<super::catalog::Edited> {
        self.catalog().cut();
        let mut edit = Edit::begin(self.catalog(), self.store().next_segment())?;
        edit.write_pages(pages.iter())?;
        edit.finish(&Default::default(), Vec::new(), None)
    }

    pub fn commit(&self) -> Result<()> {
        let mut committer = self.log().committer();
        committer.cut(false);
        committer.commit(&Pages::new(), Vec::new(), false)
    }
}
