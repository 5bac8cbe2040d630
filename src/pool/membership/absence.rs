//! Why a member is not in use, and whether its place may be written to.

use std::time::Duration;

use crate::clock::Moment;
use crate::disk::{Address, DiskError, Survey, Volume};
use crate::pool::Options;
use crate::pool::format::label::Label;
use crate::pool::status::DiskState;
use crate::text::printable;

pub const OLD_COPY: &str = "an old copy of a disk of this pool";
const LONGEST_BACKOFF: Duration = Duration::from_secs(16);
/// For attempts that stall writers, or send a whole shard over the network.
const LONGEST_COSTLY_BACKOFF: Duration = Duration::from_secs(300);

/// When to try something again. Each failure in a row doubles the wait.
#[derive(Clone, Copy, Default)]
pub struct Backoff {
    failures: u32,
    retry_at: Option<Moment>,
}

impl Backoff {
    fn fail(&mut self, first: Duration, longest: Duration, options: &Options) {
        let wait = first
            .saturating_mul(1 << self.failures.min(16))
            .min(longest);
        self.failures = self.failures.saturating_add(1);
        self.retry_at = Some(options.clock.now() + wait);
    }

    /// Notes that a trial shard was not carried.
    pub fn fail_trial(&mut self, options: &Options) {
        self.fail(Duration::from_secs(2), LONGEST_COSTLY_BACKOFF, options);
    }

    /// Has the next attempt made at once.
    pub fn hasten(&mut self) {
        self.retry_at = None;
    }

    pub fn is_due(&self, now: Moment) -> bool {
        self.retry_at.is_none_or(|at| at <= now)
    }
}

#[derive(Clone)]
pub struct Absence {
    pub state: DiskState,
    pub reason: String,
    pub since: Moment,
    /// The disk may be rebuilt where it was.
    pub vacant: bool,
    /// It failed while in use, so it must carry a trial shard before it is used again.
    pub needs_trial: bool,
    /// For any failure, for trials, and for missed deadlines that made writers wait.
    opening: Backoff,
    trials: Backoff,
    stalls: Option<Backoff>,
}

impl Absence {
    pub fn new(reason: String, since: Moment) -> Self {
        Self {
            state: DiskState::Missing,
            reason,
            since,
            vacant: false,
            needs_trial: false,
            opening: Backoff::default(),
            trials: Backoff::default(),
            stalls: None,
        }
    }

    /// Of a disk that was in use. `earlier` is its last absence, if that was not long ago.
    pub fn after(error: &DiskError, earlier: Option<&Self>, options: &Options) -> Self {
        let mut absence = Self::new(error.to_string(), options.clock.now());
        if let Some(earlier) = earlier {
            (absence.opening, absence.trials) = (earlier.opening, earlier.trials);
            absence.stalls = earlier.stalls;
        }
        if *error != DiskError::Gone {
            absence.fail(DiskState::Failed, describe(error), options);
            absence.needs_trial = true;
        }
        match (error, &mut absence.stalls) {
            (DiskError::TimedOut, Some(stalls)) => {
                stalls.fail(options.deadline, LONGEST_COSTLY_BACKOFF, options)
            }
            (DiskError::TimedOut, None) => absence.stalls = Some(Backoff::default()),
            (DiskError::Full, _) => absence.trials.fail_trial(options),
            _ => {}
        }
        absence
    }

    pub fn fail(&mut self, state: DiskState, reason: String, options: &Options) {
        (self.state, self.reason, self.vacant) = (state, reason, false);
        self.opening
            .fail(Duration::from_millis(500), LONGEST_BACKOFF, options);
    }

    pub fn fail_trial(&mut self, error: &DiskError, options: &Options) {
        let reason = format!(
            "it answers, but does not carry a shard: {}",
            describe(error)
        );
        self.fail(DiskState::Failed, reason, options);
        self.trials.fail_trial(options);
    }

    /// Whether it is time to open the disk again.
    pub fn is_due(&self, now: Moment) -> bool {
        self.opening.is_due(now)
            && self.trials.is_due(now)
            && self.stalls.is_none_or(|it| it.is_due(now))
    }

    /// Takes in what was found where the member should be, and is not.
    pub fn explain(&mut self, pool: u128, recorded: Option<&Volume>, survey: &Survey) {
        self.vacant = false;
        self.opening.hasten();
        (self.state, self.reason) = if let Some(occupant) = occupant(Some(pool), survey) {
            (
                DiskState::Foreign,
                format!(
                    "it holds {occupant}, and is left alone; move that elsewhere, or use `qcfs replace`"
                ),
            )
        } else if let Err(reason) = check_volume(recorded, survey) {
            (DiskState::Missing, reason)
        } else {
            self.vacant = true;
            let found = if survey.entries.is_some() {
                "empty"
            } else {
                "gone"
            };
            (DiskState::Missing, format!("its directory is {found}"))
        };
    }
}

fn describe(error: &DiskError) -> String {
    match error {
        DiskError::Full => {
            "it is full, and takes nothing more; raise its quota, or use `qcfs replace`".into()
        }
        error => error.to_string(),
    }
}

/// What is in a place, in words. `None` if nothing is.
pub fn occupant(pool: Option<u128>, survey: &Survey) -> Option<String> {
    let entries = survey.entries.as_deref().unwrap_or_default();
    match entries.iter().find_map(|name| Label::of_home(name)) {
        Some(label) if Some(label.pool) == pool => Some(OLD_COPY.into()),
        Some(_) if pool.is_some() => Some("a disk of another pool".into()),
        Some(_) => Some("a disk of a pool".into()),
        None => entries
            .first()
            .map(|name| format!("other files, such as \"{name}\"")),
    }
}

/// Checks that a place can become a disk.
pub fn check_empty(pool: Option<u128>, address: &Address, survey: &Survey) -> Result<(), String> {
    occupant(pool, survey).map_or(Ok(()), |occupant| {
        Err(format!(
            "{address} holds {occupant}; give a directory that is empty or does not exist"
        ))
    })
}

/// Checks that writing to an empty place would not land underneath a filesystem that is not mounted.
pub fn check_volume(recorded: Option<&Volume>, survey: &Survey) -> Result<(), String> {
    let (Some(recorded), Some(found)) = (recorded, &survey.volume) else {
        return Ok(());
    };
    let path = |volume: &Volume| {
        volume
            .mount_point
            .split(|&byte| byte == b'/')
            .filter(|part| !part.is_empty())
            .map(<[u8]>::to_vec)
            .collect::<Vec<_>>()
    };
    let mount_point = printable(&recorded.mount_point);
    if !path(found).starts_with(&path(recorded)) {
        Err(format!(
            "its filesystem is not mounted at {mount_point}; mount it, or a new one, there"
        ))
    } else if found.uuid == recorded.uuid || survey.entries.is_some() || survey.volume_is_empty {
        Ok(())
    } else {
        Err(format!(
            "another filesystem, which is in use, is mounted at {mount_point}; mount the right one, \
             or make the disk's directory on this one"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_mounted_filesystem_is_written_to() {
        let volume = |at: &str, uuid: &str| Volume {
            mount_point: at.into(),
            uuid: uuid.into(),
        };
        let allows = |found, volume_is_empty| {
            let survey = Survey {
                volume: Some(found),
                volume_is_empty,
                ..Survey::default()
            };
            check_volume(Some(&volume("/mnt/a", "1")), &survey).is_ok()
        };
        assert!(allows(volume("/mnt/a", "1"), false));
        assert!(allows(volume("/mnt/a", "2"), true));
        assert!(allows(volume("/mnt/a/disk", "2"), true));
        assert!(!allows(volume("/mnt/a", "2"), false));
        assert!(!allows(volume("/", "0"), false));
        assert!(!allows(volume("/mnt", "0"), true));
    }
}
