//! Format 1, which is frozen, and its conversion to and from the structures in memory.
//!
//! What it imports unchanged is part of format 1 too, and must be copied here before it is altered.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Format;
use super::contents::{self, Logical, Physical, Tree, Usage};
use super::history::{Change, History};
use super::label::{MemberId, Seat};
use super::layout;
use super::record::{self, Deltas, Inline};
use super::root::Errors;
use super::root::{self, Damage, Role, RootName, ScrubRecord, Spare};
use super::segment::{self, Account, Kind, LayoutId};
use crate::code::Code;
use crate::disk::{Address, Volume};
use crate::pool::{Place, SegmentId};

/// Both halves of a segment's entry, in the one map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    number: SegmentId,
    nonce: u64,
    layout: LayoutId,
    kind: Kind,
    len: u32,
    data_len: u32,
    live_bytes: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Root {
    name: RootName,
    parent: u32,
    closed: bool,
    change: Option<Change>,
    history: History,
    write_set: Vec<MemberId>,
    members: Vec<MemberRecord>,
    spares: Vec<Spare>,
    /// New segments take the last.
    layouts: Vec<Layout>,
    next_segment: SegmentId,
    contents: Contents,
    damaged: Damage,
    scrub: ScrubRecord,
}

#[derive(Serialize, Deserialize)]
struct MemberRecord {
    id: MemberId,
    seat: Seat,
    address: Address,
    address_is_ours: bool,
    volume: Option<Volume>,
    complete: bool,
    role: Role,
    errors: Errors,
}

#[derive(Serialize, Deserialize)]
struct Layout {
    id: LayoutId,
    code: Code,
    seats: Vec<Seat>,
    chunk_bytes: u32,
    segment_bytes: u32,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    top: BTreeMap<u64, Place>,
    maps: BTreeMap<SegmentId, Segment>,
    data: Usage,
    pages: Usage,
    layout_bytes: BTreeMap<LayoutId, u64>,
    index: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    parent: u32,
    change: Option<Change>,
    next_segment: SegmentId,
    segments: Vec<Segment>,
    inline: Option<Inline>,
    deltas: Deltas,
    #[serde(with = "serde_bytes")]
    index: Vec<u8>,
}

impl Segment {
    pub fn join(segment: &segment::Segment, account: &Account) -> Self {
        Self {
            number: segment.number,
            nonce: segment.nonce,
            layout: segment.layout,
            kind: segment.kind,
            len: segment.len,
            data_len: account.data_len,
            live_bytes: account.live_bytes,
        }
    }

    pub fn physical(&self) -> segment::Segment {
        segment::Segment::new(self.number, self.nonce, self.layout, self.kind, self.len)
    }

    pub fn account(&self) -> Account {
        Account {
            live_bytes: self.live_bytes,
            ..Account::new(self.number, self.kind, self.len, self.data_len)
        }
    }
}

impl From<&root::Root> for Root {
    fn from(root: &root::Root) -> Self {
        let (retired, current): (Vec<_>, Vec<_>) =
            root.layouts.iter().partition(|it| it.is_retired);
        Self {
            name: root.name,
            parent: root.parent,
            closed: root.closed,
            change: root.change.clone(),
            history: root.history.clone(),
            write_set: root.write_set.clone(),
            members: root.members.iter().map(Into::into).collect(),
            spares: root.spares.clone(),
            layouts: retired.into_iter().chain(current).map(Into::into).collect(),
            next_segment: root.next_segment,
            contents: (&root.contents).into(),
            damaged: root.damaged.clone(),
            scrub: root.scrub,
        }
    }
}

impl From<Root> for root::Root {
    fn from(old: Root) -> Self {
        let mut layouts: Vec<layout::Layout> = old.layouts.into_iter().map(Into::into).collect();
        layouts
            .iter_mut()
            .rev()
            .skip(1)
            .for_each(|it| it.is_retired = true);
        Self {
            format: Format::plain(1),
            name: old.name,
            parent: old.parent,
            closed: old.closed,
            change: old.change,
            history: old.history,
            write_set: old.write_set,
            members: old.members.into_iter().map(Into::into).collect(),
            spares: old.spares,
            layouts,
            spread: None,
            next_segment: old.next_segment,
            contents: old.contents.into(),
            damaged: old.damaged,
            scrub: old.scrub,
            ..Self::default()
        }
    }
}

impl From<&root::MemberRecord> for MemberRecord {
    fn from(member: &root::MemberRecord) -> Self {
        Self {
            id: member.id,
            seat: member.seat,
            address: member.address.clone(),
            address_is_ours: member.address_is_ours,
            volume: member.volume.clone(),
            complete: member.complete,
            role: member.role,
            errors: member.errors,
        }
    }
}

impl From<MemberRecord> for root::MemberRecord {
    fn from(old: MemberRecord) -> Self {
        Self {
            id: old.id,
            seat: old.seat,
            address: old.address,
            address_is_ours: old.address_is_ours,
            volume: old.volume,
            complete: old.complete,
            role: old.role,
            errors: old.errors,
            limit_bytes: None,
        }
    }
}

impl From<&layout::Layout> for Layout {
    fn from(layout: &layout::Layout) -> Self {
        Self {
            id: layout.id,
            code: layout.code.clone(),
            seats: layout.seats.clone(),
            chunk_bytes: layout.chunk_bytes,
            segment_bytes: layout.segment_bytes,
        }
    }
}

impl From<Layout> for layout::Layout {
    fn from(old: Layout) -> Self {
        Self {
            id: old.id,
            code: old.code,
            seats: old.seats,
            chunk_bytes: old.chunk_bytes,
            segment_bytes: old.segment_bytes,
            class: layout::Class::Mixed,
            is_retired: false,
            moves: Vec::new(),
        }
    }
}

impl From<&contents::Contents> for Contents {
    fn from(contents: &contents::Contents) -> Self {
        let (physical, logical) = (&contents.physical, &contents.logical);
        let maps = physical.maps.values().zip(physical.tree.accounts.values());
        Self {
            top: physical.tree.top.clone(),
            maps: maps
                .map(|(segment, account)| (segment.number, Segment::join(segment, account)))
                .collect(),
            data: logical.data,
            pages: logical.pages,
            layout_bytes: physical.layout_bytes.clone(),
            index: logical.index.clone(),
        }
    }
}

impl From<Contents> for contents::Contents {
    fn from(old: Contents) -> Self {
        let maps = || old.maps.iter();
        let mut physical = Physical {
            tree: Tree {
                accounts: maps().map(|(&number, it)| (number, it.account())).collect(),
                top: old.top,
            },
            maps: maps()
                .map(|(&number, it)| (number, it.physical()))
                .collect(),
            layout_bytes: old.layout_bytes,
            ..Physical::default()
        };
        physical.unhashed_bytes = physical.segment_bytes();
        let maps_bytes: u64 = physical.maps.values().map(|it| u64::from(it.len)).sum();
        let framed_bytes = physical.unhashed_bytes.saturating_sub(maps_bytes);
        Self {
            physical,
            logical: Logical {
                framed_bytes,
                data: old.data,
                pages: old.pages,
                index: old.index,
                ..Logical::default()
            },
            has_one_tree: true,
        }
    }
}

impl From<&record::Record> for Record {
    fn from(record: &record::Record) -> Self {
        let halves = record.segments.iter().zip(&record.accounts);
        Self {
            parent: record.parent,
            change: record.change.clone(),
            next_segment: record.next_segment,
            segments: halves
                .map(|(it, account)| Segment::join(it, account))
                .collect(),
            inline: record.inline.clone(),
            deltas: record.deltas.clone(),
            index: record.index.clone(),
        }
    }
}

impl From<Record> for record::Record {
    fn from(old: Record) -> Self {
        Self {
            parent: old.parent,
            change: old.change,
            next_segment: old.next_segment,
            segments: old.segments.iter().map(Segment::physical).collect(),
            accounts: old.segments.iter().map(Segment::account).collect(),
            inline: old.inline,
            deltas: old.deltas,
            index: old.index,
            ..Self::default()
        }
    }
}
