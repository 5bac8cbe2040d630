//! The pool's status, and a log line for each change of it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::absence::OLD_COPY;
use super::roster::{Member, Roster};
use crate::code::Code;
use crate::disk::Address;
use crate::pool::format::label::MemberId;
use crate::pool::format::root::Role;
use crate::pool::status::{
    CodeStatus, DiskState, DiskStatus, Errors, Event, Progress, Reads, State, Status,
};
use crate::pool::{Error, Pool, Result};

/// The state that was logged last for each disk, and for the pool under `None`. Two members can share
/// a place for a while.
pub type Reported = BTreeSet<(Option<String>, String)>;

const REFUSES: &str = "it is full, and refuses further shards; delete files, or raise its quota";
/// How long `status` tells of a shortage.
const SHORTAGE_SHOWN_FOR: Duration = Duration::from_secs(60);
const KEEP_OLD_COPY: &str = "An old copy of a disk can mend what the others have lost: keep it until `qcfs scrub` finds nothing lost.";

pub fn code_status(code: &Code) -> CodeStatus {
    CodeStatus {
        spec: code.spec(),
        n: code.n(),
        k: code.k(),
    }
}

/// Disks that hang together miss the deadline one by one. So once a disk is lost, those that are halfway
/// there count as failed, if the pool cannot work without them. Returns them, and how many more may be lost.
fn allow_for_silence(roster: &Roster, deadline: Duration) -> (Vec<MemberId>, isize) {
    let links = roster.links();
    let silent: Vec<MemberId> = (links.iter())
        .filter(|link| link.queue.longest_running() > deadline / 2)
        .map(|link| link.label.member)
        .collect();
    let surplus = roster.surplus(|it| it.link.is_some() && !silent.contains(&it.record.id));
    if surplus < 0 && !roster.members.iter().all(Member::is_current) {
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
        endpoint: None,
    }
}

fn warnings(roster: &Roster) -> Vec<String> {
    let mut warnings: Vec<String> = roster
        .warnings
        .iter()
        .chain(&roster.stall)
        .cloned()
        .collect();
    if roster.commit_failure == Some(Error::Full) {
        warnings.push("Changes cannot be made durable, as a disk's filesystem is full and its reserve is spent. Free some space there.".into());
    }
    for member in roster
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
    let shortage = roster
        .shortage
        .iter()
        .filter(|(_, at)| at.elapsed() < SHORTAGE_SHOWN_FOR);
    warnings.extend(shortage.map(|(cause, _)| shortage_warning(cause)));
    let full = roster
        .members
        .iter()
        .filter(|it| it.link.is_some() && it.is_full());
    warnings.extend(full.map(|member| {
        format!(
            "{} is full, so the pool is. Delete files, or make room there.",
            member.record.address
        )
    }));
    warnings.extend(roster.needed_retired().map(|record| format!(
        "{} has been replaced, and may hold the last copy of the data that is beyond repair. Bring it back there, and run `qcfs scrub`.",
        record.address
    )));
    let is_awaited = |it: &&Member| it.link.is_none() && it.record.role == Role::Joining;
    warnings.extend(roster.members.iter().filter(is_awaited).map(|member| {
        format!(
            "The change of disks is waiting for {}. Bring it back, or put another in its place with `qcfs replace`.",
            member.record.address
        )
    }));
    let vacancy = roster.members.iter().any(|member| member.link.is_none());
    for stray in &roster.strays {
        let address = &stray.address;
        warnings.push(match &stray.occupant {
            _ if stray.error.is_some() => format!("{address} cannot be read, and is left alone."),
            Some(occupant) if occupant == OLD_COPY => format!("{address} holds {occupant}, and is left alone. {KEEP_OLD_COPY}"),
            Some(occupant) => format!("{address} holds {occupant}, and is left alone."),
            None if vacancy => format!("No disk of this pool is known at {address}. To rebuild one there, run `qcfs repair`."),
            None => format!("No disk of this pool is at {address}, and none is needed there."),
        });
    }
    warnings
}

fn word<T: serde::Serialize>(state: T) -> String {
    serde_json::to_value(state)
        .ok()
        .and_then(|it| it.as_str().map(String::from))
        .unwrap_or_default()
}

impl Pool {
    /// Whether roots can be written.
    pub(in crate::pool) fn check_writable(&self, roster: &Roster) -> Result<()> {
        if self.options.read_only {
            Err(Error::ReadOnly)
        } else if roster.fenced_by.is_some() || !roster.has_quorum() {
            Err(Error::Unavailable)
        } else {
            Ok(())
        }
    }

    /// Like `check_writable`, but looks for disks that have come back before it says no.
    pub fn require_writable(&self) -> Result<()> {
        let roster = self.roster.lock();
        match self.check_writable(&roster) {
            Err(Error::Unavailable) if roster.fenced_by.is_none() => drop(roster),
            known => return known,
        }
        self.refresh();
        self.check_writable(&self.roster.lock())
    }

    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        let (space, (repair, scrub)) = (self.space(), self.chore_status());
        let layout_bytes = self.catalog.read().contents.layout_bytes.clone();
        let roster = self.roster.lock();
        let (silent, can_lose) = allow_for_silence(&roster, self.options.deadline);
        let advancing = |member: &Member| member.is_behind() && member.obstacle.is_none();
        let repairs = self.check_writable(&roster).is_ok()
            && roster
                .members
                .iter()
                .any(|it| advancing(it) && self.may_repair(it, repair.pending));
        let is_replaced = |old: &Member| {
            let succeeds = |new: &Member| new.is_current() && new.record.seat == old.record.seat;
            old.record.role == Role::Leaving && roster.members.iter().any(succeeds)
        };
        let state = if can_lose < 0 || roster.fenced_by.is_some() {
            State::Unavailable
        } else if roster
            .members
            .iter()
            .all(|it| it.is_current() || is_replaced(it))
        {
            State::Healthy
        } else if repairs {
            State::Repairing
        } else {
            State::Degraded
        };
        let foreign = roster.strays.iter().filter_map(|stray| {
            let (state, reason) = match &stray.error {
                Some(error) => (DiskState::Failed, error.to_string()),
                None => (
                    DiskState::Foreign,
                    format!("it holds {}, and is left alone", stray.occupant.as_ref()?),
                ),
            };
            let path = stray.address.to_string();
            Some(DiskStatus {
                path,
                state,
                reason: Some(reason),
                errors: Errors::default(),
                endpoint: self.endpoint(&stray.address),
            })
        });
        let reshape = if !roster.former.is_empty() {
            let done_bytes = layout_bytes
                .get(&roster.current.layout.id)
                .copied()
                .unwrap_or(0);
            Some(Progress {
                done_bytes,
                total_bytes: layout_bytes.values().fold(0, |a, &b| a.saturating_add(b)),
            })
        } else {
            let changing = roster
                .members
                .iter()
                .any(|member| member.record.role == Role::Joining);
            (changing || self.is_parting.load(Ordering::Relaxed))
                .then(|| repair.progress.unwrap_or_default())
        };
        Status {
            pool: self.id(),
            state,
            can_lose: can_lose.max(0) as usize,
            code: code_status(&roster.current.layout.code),
            read_only: self.read_only_reason(&roster),
            warnings: warnings(&roster),
            disks: roster
                .members
                .iter()
                .map(|member| DiskStatus {
                    endpoint: self.endpoint(&member.record.address),
                    ..disk_status(member, silent.contains(&member.record.id))
                })
                .chain(foreign)
                .collect(),
            disks_needed: (-can_lose).max(0) as usize,
            spares: roster
                .spares
                .iter()
                .map(|spare| spare.address.to_string())
                .collect(),
            space,
            reads: Reads {
                systematic_bytes: self.systematic_bytes.load(Ordering::Relaxed),
                decoded_bytes: self.decoded_bytes.load(Ordering::Relaxed),
            },
            repair: crate::pool::status::Repair {
                pending: repair.pending || repairs,
                delayed: self.options.repair
                    && self.check_writable(&roster).is_ok()
                    && roster.members.iter().any(|it| {
                        it.link.is_none() && it.absence.since.elapsed() < self.options.repair_delay
                    }),
                ..repair
            },
            scrub,
            reshape,
            metadata_lost: roster.metadata_lost,
            damaged_files: Vec::new(),
        }
    }

    fn endpoint(&self, address: &Address) -> Option<String> {
        address
            .path()
            .is_none()
            .then(|| (self.options.sites)(address).endpoint())?
    }

    fn read_only_reason(&self, roster: &Roster) -> Option<String> {
        if let Some(holder) = &roster.fenced_by {
            Some(format!(
                "the pool has been taken over by {holder}; unmount it here"
            ))
        } else if roster.metadata_lost {
            Some("some metadata is beyond repair; save the rest with `qcfs extract`".into())
        } else {
            self.options
                .read_only
                .then(|| "it was opened read-only".into())
        }
    }

    /// Logs what has changed since the last time.
    pub(in crate::pool) fn report(&self) {
        let mut reported = self.reported.lock();
        let status = self.status();
        let summary = match (&status.read_only, status.state) {
            (Some(reason), State::Unavailable) if !self.options.read_only => reason.clone(),
            (_, State::Unavailable) => {
                format!("{} more of its disks must return", status.disks_needed)
            }
            _ => format!("it can lose {} more of its disks", status.can_lose),
        };
        let disks = status.disks.into_iter().map(|disk| Event {
            disk: Some(disk.path),
            state: word(disk.state),
            reason: disk.reason.unwrap_or("it holds all of its shards".into()),
        });
        let events: Vec<Event> = disks
            .chain([Event {
                disk: None,
                state: word(status.state),
                reason: summary,
            }])
            .collect();
        let first_time = reported.is_empty();
        for event in &events {
            let is_fine = matches!(event.state.as_str(), "online" | "healthy");
            let is_known = reported.contains(&(event.disk.clone(), event.state.clone()));
            if is_known || (first_time && is_fine) {
                continue;
            }
            let subject = event
                .disk
                .as_ref()
                .map_or("the pool".into(), |path| format!("disk {path}"));
            match is_fine {
                true => tracing::info!("{subject} is {}: {}", event.state, event.reason),
                false => tracing::warn!("{subject} is {}: {}", event.state, event.reason),
            }
            if let Some(listener) = &self.options.listener {
                listener(event);
            }
        }
        *reported = events
            .into_iter()
            .map(|event| (event.disk, event.state))
            .collect();
    }
}
