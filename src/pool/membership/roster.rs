//! The members and layouts of an open pool at one moment, and what follows from them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::layouts::{Coding, Layouts};
use super::member::{Departed, Member, Replaced, Stray};
use super::space::Loads;
use crate::clock::Moment;
use crate::disk::{Address, Reach};
use crate::pool::crypto::Keyring;
use crate::pool::format::Format;
use crate::pool::format::history::History;
use crate::pool::format::label::{MemberId, Seat};
use crate::pool::format::layout::{Class, Layout, Spread};
use crate::pool::format::root::Role;
use crate::pool::format::root::{MemberRecord, Root, Spare};
use crate::pool::format::segment::LayoutId;
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::format::settings::Settings;
use crate::pool::io::Link;
use crate::pool::{Error, Options, Result};

const MOST_EPOCH_LEAP: u64 = 1 << 32;

#[derive(Clone)]
pub struct Roster {
    pub format: Format,
    pub members: Vec<Member>,
    pub(super) layouts: Arc<Layouts>,
    /// The widest layout for new data. With a spread it is only a pattern, and has no seats.
    pub current: Arc<Coding>,
    pub spread: Option<Spread>,
    pub settings: Settings,
    /// Of an encrypted pool.
    pub keyring: Option<Keyring>,
    /// The members that have come, gone or moved since the key was last used.
    pub unsigned_changes: Vec<Address>,
    pub(super) loads: Arc<Loads>,
    /// No id is given out twice in one mount.
    pub(super) next_layout: LayoutId,
    pub spares: Vec<Spare>,
    /// Places that the user gave, at which no member is known.
    pub strays: Vec<Stray>,
    pub history: Arc<History>,
    pub epoch: u64,
    /// Too few disks were there at the start to prove that this is the newest state.
    pub is_unproven: bool,
    /// It comes from a root that is not signed, and that only one place has.
    pub may_be_forged: bool,
    /// Another writer, named here, has taken the pool.
    pub fenced_by: Option<String>,
    /// The seats for which another writer may be using a disk that this mount did not find.
    pub contested: Vec<Seat>,
    /// Disks have been dropped, and the root that says so or their release is still to come.
    pub has_departures: bool,
    pub(super) departed: Vec<Departed>,
    /// Oldest first. Their shards may yet mend a loss.
    pub(super) replaced: Vec<Replaced>,
    /// Every segment is known to have this many more shards than it needs.
    pub(super) surplus_shards: Option<isize>,
    /// What the daemon last ran short of, and when.
    pub(super) shortage: Option<(String, Moment)>,
    version: u64,
    saved_version: u64,
    /// The members that the last root names.
    recorded: Vec<MemberId>,
}

impl Roster {
    /// With no disk linked yet.
    pub fn of_root(root: &Root, history: History, now: Moment) -> Result<Self> {
        let layouts = Layouts::default().changed(root.layouts.iter().cloned(), &[]);
        let current = current_of(&layouts, root.spread.as_ref());
        Ok(Self {
            format: root.format.clone(),
            members: root
                .members
                .iter()
                .map(|it| Member::new(it.clone(), now))
                .collect(),
            current: current.ok_or_else(|| Error::lost("the root has no layout"))?,
            next_layout: root
                .layouts
                .iter()
                .map(|it| it.id.wrapping_add(1))
                .max()
                .unwrap_or(0),
            layouts: Arc::new(layouts),
            spread: root.spread.clone(),
            settings: root.settings,
            keyring: root.vault.as_ref().map(|it| it.keyring().clone()),
            unsigned_changes: unsigned_changes(root),
            loads: Arc::default(),
            spares: root.spares.clone(),
            strays: Vec::new(),
            history: Arc::new(history),
            epoch: root.name.epoch.saturating_add(1),
            is_unproven: false,
            may_be_forged: false,
            fenced_by: None,
            contested: Vec::new(),
            has_departures: false,
            departed: Vec::new(),
            replaced: Vec::new(),
            surplus_shards: None,
            shortage: None,
            version: 1,
            saved_version: 0,
            recorded: root.members.iter().map(|member| member.id).collect(),
        })
    }

    /// Goes past the epochs of roots that lie on disks. One far ahead is made up, and would use up the numbers.
    pub fn pass_epochs(&mut self, epochs: impl Iterator<Item = u64>) {
        let most = self.epoch.saturating_add(MOST_EPOCH_LEAP);
        self.epoch = epochs
            .filter(|&it| it < most)
            .map(|it| it + 1)
            .fold(self.epoch, u64::max);
    }

    /// Records that membership has changed: nothing more is acknowledged until a root has the change.
    pub(super) fn record_change(&mut self) {
        self.version += 1;
    }

    pub(super) fn note_saved(&mut self, version: u64, members: Vec<MemberId>) {
        (self.saved_version, self.recorded) = (version, members);
        if self.is_saved() {
            for member in &mut self.members {
                member.is_excused = member.record.role == Role::Evacuated;
            }
        }
    }

    /// Rises with each change that a root must record.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether the last root has every change.
    pub fn is_saved(&self) -> bool {
        self.has_saved(self.version)
    }

    pub(super) fn has_saved(&self, version: u64) -> bool {
        version <= self.saved_version
    }

    pub(super) fn is_recorded(&self, id: MemberId) -> bool {
        self.recorded.contains(&id)
    }

    pub fn codings(&self) -> impl Iterator<Item = &Arc<Coding>> {
        self.layouts.iter()
    }

    pub fn layouts(&self) -> impl Iterator<Item = &Layout> {
        self.codings().map(|it| &it.layout)
    }

    /// Adds or replaces some layouts, and drops others.
    pub(super) fn change_layouts(
        &mut self,
        layouts: impl IntoIterator<Item = Layout>,
        dropped: &[LayoutId],
    ) {
        self.layouts = Arc::new(self.layouts.changed(layouts, dropped));
        if self.spread.is_none()
            && let Some(current) = current_of(&self.layouts, None)
        {
            self.current = current;
        }
        self.count_loads();
    }

    /// Whether a segment is to be recoded.
    pub fn must_leave(&self, segment: &Segment) -> bool {
        self.layouts.get(segment.layout).is_some_and(|it| {
            it.layout.is_retired || (self.is_outgrown(&it.layout) && segment.kind != Kind::Data)
        })
    }

    /// Whether a layout may have metadata that is still to gain its extra parity.
    pub fn is_outgrown(&self, layout: &Layout) -> bool {
        layout.class == Class::Mixed && !self.format.is_v1()
    }

    /// Whether a disk that is lost should be rebuilt in its seat.
    pub fn wants(&self, member: &MemberRecord) -> bool {
        match self.spread {
            Some(_) => member.role != Role::Draining,
            None => self.current.layout.seats.contains(&member.seat),
        }
    }

    pub fn coding(&self, id: LayoutId) -> Option<Arc<Coding>> {
        self.layouts.get(id).cloned()
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.record.id == id)
    }

    pub fn member_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.members
            .iter_mut()
            .find(|member| member.record.id == id)
    }

    /// The member that uses a link, unless it has been dropped since.
    pub(super) fn user_of(&mut self, link: &Arc<Link>) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.has(link))
    }

    pub fn links(&self) -> Vec<Arc<Link>> {
        self.members
            .iter()
            .filter_map(|member| member.link.clone())
            .collect()
    }

    /// Members and spares.
    pub fn addresses(&self) -> Vec<Address> {
        let records = self.members.iter().map(|member| &member.record);
        let members = records
            .filter(|it| it.address_is_ours)
            .map(|it| &it.address);
        members
            .chain(self.spares.iter().map(|spare| &spare.address))
            .cloned()
            .collect()
    }

    /// The disks that are there for a layout, each with its slot. Two can share one for a while.
    pub fn slots(&self, coding: &Coding) -> Vec<(usize, Arc<Link>)> {
        let slot = |link: Arc<Link>| Some((coding.layout.slot_of(link.label.seat)?, link));
        self.links().into_iter().filter_map(slot).collect()
    }

    /// Whether every member is there and complete.
    pub fn is_whole(&self) -> bool {
        self.members
            .iter()
            .all(|it| it.is_current() || it.record.role == Role::Evacuated)
    }

    /// Whether every disk that is in use is a directory on this machine.
    pub fn is_local(&self) -> bool {
        let mut links = self.members.iter().filter_map(|it| it.link.as_ref());
        links.all(|link| link.disk.reach() == Reach::Local)
    }

    pub fn is_any_away(&self) -> bool {
        self.members.iter().any(Member::is_missed)
    }

    /// How many more than k of the members pass a test, in the layout where that is fewest.
    fn seats(&self, test: impl Fn(&Member) -> bool) -> BTreeSet<Seat> {
        self.members
            .iter()
            .filter(|it| test(it))
            .map(|it| it.record.seat)
            .collect()
    }

    /// How many more than k of the members pass a test, in the layout where that is fewest.
    pub fn surplus_in_stripes(&self, test: impl Fn(&Member) -> bool) -> isize {
        self.layouts.surplus(self.seats(test))
    }

    /// How many more of the members pass a test than it takes to write: k of each stripe, and with a
    /// spread all of them but for its parity.
    pub fn surplus(&self, test: impl Fn(&Member) -> bool) -> isize {
        let seats = self.seats(test);
        let of_members = self.spread.as_ref().map_or(isize::MAX, |spread| {
            let failing = self.seats(|it| !it.is_excused && !seats.contains(&it.record.seat));
            spread.parity() as isize - failing.len() as isize
        });
        self.layouts.surplus(seats).min(of_members)
    }

    /// How many disks a quorum counts, and how many of them a writer may have done without.
    pub fn quorum(&self) -> (usize, usize) {
        match &self.spread {
            Some(spread) => (
                self.seats(|it| !it.is_excused).len(),
                self.layouts()
                    .map(Layout::parity)
                    .fold(spread.parity(), usize::max),
            ),
            None => (self.current.layout.code.n(), self.current.layout.parity()),
        }
    }

    /// How many more disks are there than it takes to write. One must be named by the last root, or a
    /// mount of all the disks that it names would find no trace of the writes.
    fn surplus_present(&self) -> isize {
        let surplus = self.surplus(|member| member.link.is_some());
        let mut links = self.members.iter().filter_map(|it| it.link.as_ref());
        match links.any(|link| self.is_recorded(link.label.member)) {
            true => surplus,
            false => surplus.min(-1),
        }
    }

    /// Whether enough disks are there to write to.
    pub fn has_quorum(&self) -> bool {
        self.surplus_present() >= 0
    }

    /// Whether roots can be written.
    pub fn check_writable(&self, options: &Options) -> Result<()> {
        if options.read_only {
            Err(Error::ReadOnly)
        } else if self.fenced_by.is_some() || !self.has_quorum() {
            Err(Error::Unavailable)
        } else {
            Ok(())
        }
    }

    /// Whether so many disks are there that no writer can have done without all of them.
    pub fn sees_every_writer(&self, but_for: &[Seat]) -> bool {
        let is_counted = |seat| self.spread.is_some() || self.current.layout.seats.contains(&seat);
        let here = self.seats(|it| {
            it.link.is_some() && is_counted(it.record.seat) && !but_for.contains(&it.record.seat)
        });
        here.len() > self.quorum().1
    }

    /// Negative if some data is not known to be available.
    pub fn can_lose(&self) -> isize {
        self.surplus(Member::is_current)
            .max(self.surplus_shards.unwrap_or(-1))
            .min(self.surplus_present())
    }

    /// Where disks were that have been replaced.
    pub fn replaced_addresses(&self) -> impl Iterator<Item = &Address> {
        self.replaced.iter().map(|it| &it.record.address)
    }

    /// The replaced disks that may hold the last copy of something, and whose place is still theirs.
    pub fn possible_last_copies(&self) -> impl Iterator<Item = &MemberRecord> {
        let is_reused = |record: &MemberRecord| {
            let mut members = self.members.iter().map(|it| &it.record);
            members.any(|it| it.address == record.address || it.id == record.id)
                || self.spares.iter().any(|it| it.address == record.address)
        };
        let needed = self.replaced.iter().filter(|it| it.may_have_last_copy);
        needed.map(|it| &it.record).filter(move |it| !is_reused(it))
    }
}

fn current_of(layouts: &Layouts, spread: Option<&Spread>) -> Option<Arc<Coding>> {
    let takes_data = |it: &&Arc<Coding>| !it.layout.is_retired && it.layout.class <= Class::Bulk;
    spread
        .map(|it| Coding::new(it.widest()))
        .or_else(|| layouts.iter().find(takes_data).cloned())
}

fn unsigned_changes(root: &Root) -> Vec<Address> {
    let Some(vault) = &root.vault else {
        return Vec::new();
    };
    let before = BTreeSet::from_iter(vault.members().iter().map(|(id, address)| (*id, address)));
    let now = BTreeSet::from_iter(root.members.iter().map(|it| (it.id, &it.address)));
    BTreeSet::from_iter(before.symmetric_difference(&now).map(|it| it.1.clone()))
        .into_iter()
        .collect()
}
