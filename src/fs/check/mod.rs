//! Whether the index, the maps, the counts and the disks' listings agree.
//!
//! It looks at the last root, which the pool keeps readable meanwhile, so users can go on. It reads no file data.

mod fix;
mod index;
mod sieve;

use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use self::fix::Fix;
use self::index::{Claimed, Pass};
use self::sieve::Sieve;
use super::{Fs, InodeNumber};
use crate::meta::FrozenIndex;
use crate::meta::keys::Key;
use crate::pool::status::Progress;
use crate::pool::{self, Correction, Error, HeldRoot, Refusal};
use crate::text::printable;

const MOST_FINDINGS: usize = 1000;
const MOST_ROUNDS: usize = 32;
const ENTRIES_AT_ONCE: usize = 256;
/// What the index counts for an entry beside its key and value.
const ENTRY_BYTES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: String,
    pub text: String,
    /// Something is gone, which no fix brings back.
    pub is_loss: bool,
    pub is_fixed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckReport {
    pub inodes: u64,
    pub findings: Vec<Finding>,
    /// There may be more than are listed.
    pub is_truncated: bool,
}

/// The check that is running, or else the last one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Checking {
    Running(Progress),
    Done(CheckReport),
    Failed(String),
}

/// Hears of each inode that a fix has changed, or of a name in it.
pub type FixListener = Box<dyn Fn(InodeNumber, Option<&[u8]>) + Send + Sync>;

#[derive(Default)]
pub struct Checker {
    listener: OnceLock<FixListener>,
    state: Mutex<Option<Checking>>,
    ended: Condvar,
}

#[derive(Default)]
struct Round {
    inodes: u64,
    found: Vec<(Finding, Fix)>,
    /// Something cannot be mended, though it may not be listed.
    has_loss: bool,
}

impl Round {
    fn add(&mut self, kind: &str, text: String, fix: Fix) {
        let finding = Finding {
            kind: kind.into(),
            text,
            is_loss: fix.is_loss(),
            is_fixed: false,
        };
        self.has_loss |= fix.rank().is_none();
        if self.found.len() < MOST_FINDINGS && self.found.iter().all(|it| it.0 != finding) {
            self.found.push((finding, fix));
        }
    }

    fn add_difference(
        &mut self,
        index: &FrozenIndex,
        claimed: Claimed,
        [recorded, found]: [u64; 2],
    ) -> pool::Result<()> {
        match claimed {
            Claimed::Name(parent, cookie, name, ino) => {
                let text = format!(
                    "\"{}\" in directory {} can be either listed or looked up, but not both",
                    printable(&name),
                    parent.0
                );
                self.add(
                    "name",
                    text,
                    Fix::Name {
                        parent,
                        cookie,
                        name,
                        ino,
                    },
                );
            }
            Claimed::Names(ino) if index.get(&Key::Inode(ino).encode())?.is_none() => {
                self.add(
                    "inode",
                    format!("inode {} has a name, and is gone", ino.0),
                    Fix::Dangling(ino),
                );
            }
            Claimed::Names(ino) => {
                self.add(
                    "link-count",
                    format!(
                        "inode {} has {found} names, and its count says {recorded}",
                        ino.0
                    ),
                    Fix::Names {
                        ino,
                        recorded,
                        found,
                    },
                );
            }
            Claimed::Marker(key) => {
                let text = format!(
                    "the list of unfinished work is wrong about {:?}",
                    Key::decode(&key)?
                );
                self.add("marker", text, Fix::Marker(key));
            }
            Claimed::Live(segment) => {
                let fix = Fix::Pool(Correction::Live(segment, found as i64 - recorded as i64));
                self.add(
                    "live-count",
                    format!(
                        "segment {segment} has {found} live bytes, and its count says {recorded}"
                    ),
                    fix,
                );
            }
        }
        Ok(())
    }
}

impl Fs {
    /// For whoever caches what a fix may change. Only the first call counts.
    pub fn listen_to_fixes(&self, listener: FixListener) {
        let _ = self.checker.listener.set(listener);
    }

    fn announce_fix(&self, ino: InodeNumber, name: Option<&[u8]>) {
        if let Some(listener) = self.checker.listener.get() {
            listener(ino, name);
        }
    }

    /// Starts a check on a thread of its own.
    pub fn start_check(self: &Arc<Self>, fixes: bool) -> Result<(), Refusal> {
        if fixes && self.is_read_only() {
            return Err(Refusal::Other(
                "the pool is mounted read-only; mount it for writing to fix it".into(),
            ));
        }
        let (mut state, fs) = (self.checker.state.lock(), self.clone());
        if matches!(*state, Some(Checking::Running(_))) {
            return Err(Refusal::Other(
                "a check is running already; try again when it is over".into(),
            ));
        }
        let run = move || {
            let outcome = fs.check(fixes);
            for finding in outcome
                .iter()
                .flat_map(|it| &it.findings)
                .filter(|it| !it.is_fixed)
            {
                tracing::error!("the check has found that {}", finding.text);
            }
            *fs.checker.state.lock() =
                Some(outcome.map_or_else(|it| Checking::Failed(it.to_string()), Checking::Done));
            fs.checker.ended.notify_all();
        };
        let thread = std::thread::Builder::new().name("check".into()).spawn(run);
        thread.map_err(|error| Refusal::Other(format!("cannot start a thread: {error}")))?;
        *state = Some(Checking::Running(Progress::default()));
        Ok(())
    }

    pub fn checking(&self) -> Option<Checking> {
        self.checker.state.lock().clone()
    }

    pub(super) fn wait_for_check(&self) {
        self.checker
            .ended
            .wait_while(&mut self.checker.state.lock(), |it| {
                matches!(it, Some(Checking::Running(_)))
            });
    }

    /// One at a time.
    pub fn check(&self, fixes: bool) -> Result<CheckReport, Refusal> {
        let mut fixed: Vec<Finding> = Vec::new();
        // The fixes of an earlier run may not be in the last root, and would be made twice.
        if fixes {
            self.commit()?;
        }
        for rounds in 1.. {
            let Round {
                inodes,
                found,
                has_loss,
            } = self.check_once()?;
            let is_new = |it: &&(Finding, Fix)| !fixed.contains(&it.0);
            let rank = found
                .iter()
                .filter(is_new)
                .filter_map(|it| it.1.rank())
                .min()
                .filter(|_| fixes && rounds < MOST_ROUNDS);
            if rank.is_none() {
                // A repair takes its time.
                let is_begun =
                    |it: &(Finding, Fix)| matches!(it.1, Fix::Pool(Correction::Repair)) && fixes;
                let left = Vec::from_iter(
                    found
                        .iter()
                        .filter(|it| !is_begun(it))
                        .map(|it| it.0.clone()),
                );
                fixed.retain(|it| !left.contains(it));
                let findings = fixed
                    .into_iter()
                    .map(|it| Finding {
                        is_fixed: true,
                        ..it
                    })
                    .chain(left)
                    .collect();
                return Ok(CheckReport {
                    inodes,
                    findings,
                    is_truncated: found.len() == MOST_FINDINGS,
                });
            }
            for (finding, fix) in found.iter().filter(|it| it.1.rank() == rank) {
                if !fixed.contains(finding) {
                    // What a lost record refers to may yet be read by hand.
                    let is_barred = has_loss && fix.may_delete();
                    // The next round finds again what a bad record has stopped.
                    if !is_barred
                        && let Err(super::Error::Pool(error)) = self.apply_fix(fix)
                        && error != Error::BAD_RECORD
                    {
                        return Err(error.into());
                    }
                    fixed.push(finding.clone());
                }
            }
            self.commit_settings()?;
        }
        Err(Error::Moved.into())
    }

    fn check_once(&self) -> Result<Round, Refusal> {
        let (root, mut round) = (self.pool().hold_root(), Round::default());
        let of_pool = root.audit(&mut |it| {
            round.add(it.kind, it.text, it.correction.map_or(Fix::None, Fix::Pool))
        });
        for outcome in [
            of_pool,
            self.check_index(&root, &mut round),
            self.check_snapshots(),
        ] {
            match outcome {
                _ if self.reclaimer.is_stopping() => return Err(Refusal::Other("the pool was unmounted meanwhile".into())),
                Ok(()) if root.is_intact() => {}
                Err(error @ Error::Lost(_)) if root.is_intact() => round.add("unreadable", format!("metadata is {error}"), Fix::None),
                Err(Error::Unavailable) => return Err(Error::Unavailable.into()),
                _ => return Err(Refusal::Other("the pool has changed under the check, as it is full or being reshaped; try again when it is idle".into())),
            }
        }
        Ok(round)
    }

    fn check_snapshots(&self) -> pool::Result<()> {
        for snapshot in self.pool().snapshots()? {
            match self.node(super::ROOT.within(Some(snapshot.id))) {
                Err(super::Error::Pool(error)) if error != Error::Deleted => {
                    return Err(error.during(format_args!(
                        "the snapshot \"{}\"",
                        printable(&snapshot.name)
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_index(&self, root: &HeldRoot, round: &mut Round) -> pool::Result<()> {
        let (index, mut sieve) = (self.store().frozen_index(root.frozen())?, Sieve::new());
        round.inodes = self.pass(root, &index, &mut sieve, &mut |kind, text, fix| {
            round.add(kind, text, fix)
        })?;
        if sieve.narrow(MOST_FINDINGS) {
            self.pass(root, &index, &mut sieve, &mut |_, _, _| {})?;
        }
        sieve
            .differences()
            .try_for_each(|(claimed, tally)| round.add_difference(&index, claimed, tally))
    }

    /// Returns the number of inodes.
    fn pass(
        &self,
        root: &HeldRoot,
        index: &FrozenIndex,
        sieve: &mut Sieve<Claimed>,
        report: &mut dyn FnMut(&'static str, String, Fix),
    ) -> pool::Result<u64> {
        root.counts(
            |segment, bytes| sieve.recorded(Claimed::Live(segment), bytes.into()),
            |_| Ok(()),
        )?;
        let mut pass = Pass::new(root, index, sieve, report);
        root.counts(
            |_, _| {},
            |place| pass.place(place, format_args!("a page of the index")),
        )?;
        let (mut start, mut progress) = (
            Vec::new(),
            Progress {
                done_bytes: 0,
                total_bytes: index.entry_bytes(),
            },
        );
        while !self.reclaimer.is_stopping() {
            let entries = index.scan(&start, ENTRIES_AT_ONCE)?;
            for (key, value) in &entries {
                pass.visit(key, value)?;
                progress.done_bytes = progress
                    .total_bytes
                    .min(progress.done_bytes + (key.len() + value.len() + ENTRY_BYTES) as u64);
            }
            if let Some(Checking::Running(shown)) = &mut *self.checker.state.lock() {
                *shown = progress;
            }
            let Some((last, _)) = entries.last() else {
                break;
            };
            start = [last, &[0][..]].concat();
        }
        pass.finish()?;
        Ok(pass.inodes)
    }

    /// What `status` should say of the last check.
    pub fn check_warning(&self) -> Option<String> {
        let Checking::Done(report) = self.checking()? else {
            return None;
        };
        let count = report.findings.iter().filter(|it| !it.is_fixed).count();
        (count > 0).then(|| {
            format!(
                "The last check found that {count} things do not add up. Run `qcfs check --fix`."
            )
        })
    }
}
