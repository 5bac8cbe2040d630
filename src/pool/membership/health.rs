//! What a roster means for the user: the state of the pool and of each disk, with reasons.

use std::collections::BTreeSet;
use std::time::Duration;

use super::absence::OLD_COPY;
use super::{Member, REPAIR_IS_FULL, Roster, Stray};
use crate::disk::Address;
use crate::pool::Options;
use crate::pool::format::label::MemberId;
use crate::pool::format::root::Role;
use crate::pool::status::{DiskState, DiskStatus, Errors, State};
use crate::text::printable;

const REFUSES: &str = "it is full, and refuses further shards; delete files, or raise its quota";
/// How long `status` tells of a shortage.
const SHORTAGE_SHOWN_FOR: Duration = Duration::from_secs(60);
const KEEP_OLD_COPY: &str = "An old copy of a disk can mend what the others have lost: keep it until `qcfs scrub` finds nothing lost.";

pub struct Health {
    pub state: State,
    pub can_lose: usize,
    pub disks_needed: usize,
    pub disks: Vec<DiskStatus>,
    /// Some disk is behind, and nothing keeps it from being repaired.
    pub is_repairing: bool,
    /// A disk has just gone, and the repair delay is running.
    pub is_repair_delayed: bool,
}

/// Disks that hang together miss the deadline one by one. So once a disk is lost, those that are halfway
/// there count as failed, if the pool cannot work without them. Returns them, and how many more may be lost.
fn allow_for_silence(roster: &Roster, deadline: Duration) -> (Vec<MemberId>, isize) {
    let links = roster.links();
    let silent: Vec<MemberId> = (links.iter())
        .filter(|link| link.longest_running() > deadline / 2)
        .map(|link| link.label.member)
        .collect();
    let surplus = roster.surplus(|it| it.link.is_some() && !silent.contains(&it.record.id));
    if surplus < 0 && !roster.is_whole() {
        (silent, surplus.min(roster.can_lose()))
    } else {
        (Vec::new(), roster.can_lose())
    }
}

pub fn shortage_warning(cause: &str) -> String {
    format!(
        "The daemon has run short, and calls fail meanwhile: {cause}. No disk is at fault. Raise its limits, or free memory."
    )
}

fn disk_status(member: &Member, is_silent: bool) -> DiskStatus {
    let obstacle = member
        .refusal
        .map(|_| REFUSES.to_owned())
        .or(member.obstacle.clone());
    let (state, reason) = match (&member.link, member.record.complete) {
        _ if is_silent => (
            DiskState::Failed,
            Some("it has not answered for half of the deadline".into()),
        ),
        (None, _) => {
            let obstacle = member
                .obstacle
                .iter()
                .map(|obstacle| format!("; {obstacle}"));
            (
                member.absence.state,
                Some(
                    [member.absence.reason.clone()]
                        .into_iter()
                        .chain(obstacle)
                        .collect(),
                ),
            )
        }
        (Some(_), true) => (DiskState::Online, obstacle),
        (Some(_), false) => {
            let (state, usual) = match member.rebuilding {
                true => (
                    DiskState::Rebuilding,
                    "it is being filled from the other disks",
                ),
                false => (DiskState::Stale, "it may lack some of its shards"),
            };
            (state, Some(obstacle.unwrap_or(usual.into())))
        }
    };
    DiskStatus {
        path: member.record.address.to_string(),
        state,
        reason,
        errors: member.record.errors,
        used_bytes: member.used_bytes,
        free_bytes: member.free_bytes(),
        limit_bytes: member.record.limit_bytes,
        endpoint: None,
    }
}

fn stray_status(stray: &Stray) -> Option<DiskStatus> {
    let (state, reason) = match &stray.error {
        Some(error) => (DiskState::Failed, error.to_string()),
        None => (
            DiskState::Foreign,
            format!("it holds {}, and is left alone", stray.occupant.as_ref()?),
        ),
    };
    Some(DiskStatus {
        path: stray.address.to_string(),
        state,
        reason: Some(reason),
        errors: Errors::default(),
        used_bytes: 0,
        free_bytes: None,
        limit_bytes: None,
        endpoint: None,
    })
}

impl Roster {
    pub fn health(&self, options: &Options, is_repair_forced: bool) -> Health {
        let (silent, can_lose) = allow_for_silence(self, options.deadline);
        let is_writable = self.check_writable(options).is_ok();
        let advances = |it: &Member| {
            it.is_behind() && it.obstacle.is_none() && it.may_repair(options, is_repair_forced)
        };
        let is_rescuing = self.moves().any(|(_, it)| it.is_rescue);
        let is_repairing = is_writable && (is_rescuing || self.members.iter().any(advances));
        let is_replaced = |old: &Member| {
            let succeeds = |new: &Member| new.is_current() && new.record.seat == old.record.seat;
            old.record.role == Role::Leaving && self.members.iter().any(succeeds)
        };
        let state = if can_lose < 0 || self.fenced_by.is_some() {
            State::Unavailable
        } else if self
            .members
            .iter()
            .all(|it| it.is_current() || it.is_excused || is_replaced(it))
        {
            State::Healthy
        } else if is_repairing || (self.is_whole() && is_writable) {
            State::Repairing
        } else {
            State::Degraded
        };
        let members = (self.members.iter()).map(|it| {
            (
                &it.record.address,
                disk_status(it, silent.contains(&it.record.id)),
            )
        });
        let strays = (self.strays.iter()).filter_map(|it| Some((&it.address, stray_status(it)?)));
        let with_endpoint = |(address, disk): (&Address, DiskStatus)| {
            let site = address.path().is_none().then(|| (options.sites)(address));
            DiskStatus {
                endpoint: site.and_then(|it| it.endpoint()),
                ..disk
            }
        };
        let has_just_gone = |it: &Member| {
            it.is_missed() && options.clock.since(it.absence.since) < options.repair_delay
        };
        Health {
            state,
            can_lose: can_lose.max(0) as usize,
            disks_needed: (-can_lose).max(0) as usize,
            disks: members.chain(strays).map(with_endpoint).collect(),
            is_repairing,
            is_repair_delayed: options.repair
                && is_writable
                && self.members.iter().any(has_just_gone),
        }
    }

    /// Things that the user should know about the disks, each a sentence.
    pub fn warnings(&self, options: &Options) -> Vec<String> {
        let mut warnings = Vec::new();
        for member in self
            .members
            .iter()
            .filter(|it| it.link.is_some() && !it.clutter.is_empty())
        {
            warnings.push(format!(
                "{} also holds \"{}\", which is left alone. {KEEP_OLD_COPY}",
                member.record.address,
                member.clutter.join("\", \"")
            ));
        }
        let shortage = self
            .shortage
            .iter()
            .filter(|(_, at)| options.clock.since(*at) < SHORTAGE_SHOWN_FOR);
        warnings.extend(shortage.map(|(cause, _)| shortage_warning(cause)));
        let full = self
            .members
            .iter()
            .filter(|it| it.link.is_some() && it.is_full() && self.spread.is_none());
        warnings.extend(full.map(|member| {
            format!(
                "{} is full, so the pool is. Delete files, or make room there.",
                member.record.address
            )
        }));
        let is_stuck = |it: &&Member| it.obstacle.as_deref() == Some(REPAIR_IS_FULL);
        let stuck = self.members.iter().filter(|_| self.spread.is_some());
        warnings.extend(stuck.filter(is_stuck).map(|member| {
            format!(
                "{} has no room for the rest of its shards. Delete files, make room there, or `qcfs replace` it with a larger disk.",
                member.record.address
            )
        }));
        warnings.extend(self.possible_last_copies().map(|record| format!(
        "{} has been replaced, and may hold the last copy of the data that is beyond repair. Bring it back there, and run `qcfs scrub`.",
        record.address
    )));
        if !self.unsigned_changes.is_empty() {
            let disks =
                Vec::from_iter(self.unsigned_changes.iter().map(Address::to_string)).join(", ");
            warnings.push(format!("These disks were rebuilt, added, moved or removed without the key: {disks}. Check that you know why."));
        }
        let evacuated = self
            .members
            .iter()
            .filter(|it| it.record.role == Role::Evacuated);
        warnings.extend(evacuated.map(|it| format!("{} is away, and its shards have been rebuilt on the other disks. It is used again if it comes back; `qcfs reshape --remove` forgets it.", it.record.address)));
        let is_awaited = |it: &&Member| it.link.is_none() && it.record.role == Role::Joining;
        warnings.extend(self.members.iter().filter(is_awaited).map(|member| {
        format!(
            "The change of disks is waiting for {}. Bring it back, or put another in its place with `qcfs replace`.",
            member.record.address
        )
    }));
        let is_any_away = self.is_any_away();
        for stray in &self.strays {
            let address = &stray.address;
            warnings.push(match &stray.occupant {
            _ if stray.error.is_some() => format!("{address} cannot be read, and is left alone."),
            Some(occupant) if occupant == OLD_COPY => format!("{address} holds {occupant}, and is left alone. {KEEP_OLD_COPY}"),
            Some(occupant) => format!("{address} holds {occupant}, and is left alone."),
            None if is_any_away => format!("No disk of this pool is known at {address}. To rebuild one there, run `qcfs repair`."),
            None => format!("No disk of this pool is at {address}, and none is needed there."),
        });
        }
        warnings
    }

    /// The filesystems and hosts whose loss alone would lose data, each in a sentence.
    pub fn risks(&self) -> Vec<String> {
        let domains = |it: &Member| {
            let (host, volume) = (it.record.address.host(), it.record.volume.as_ref());
            let on = host
                .as_ref()
                .map_or(String::new(), |host| format!(" on {host}"));
            let volume =
                volume.map(|it| format!("the filesystem at {}{on}", printable(&it.mount_point)));
            [host, volume]
        };
        let all: BTreeSet<String> = self.members.iter().flat_map(domains).flatten().collect();
        let risk = |domain: String| {
            let is_outside = |it: &Member| !domains(it).iter().flatten().any(|own| *own == domain);
            let count = self.members.iter().filter(|it| !is_outside(it)).count();
            (self.surplus_in_stripes(is_outside) < 0).then(|| {
                format!("Losing {domain} would lose data: {count} of the disks are there.")
            })
        };
        all.into_iter().filter_map(risk).collect()
    }
}
