//! Taking snapshots, deleting them and going back to them, and what a mount must then show.

use super::run::{Activity, Interrupted, Outcome, Run};
use crate::disk::sim::End;
use crate::fs::Fs;
use crate::fs::testing::{Model, assert_same, tree_at};
use crate::pool::{Error, Refusal};

const MOST_KEPT: usize = 4;

pub struct Taken {
    name: Vec<u8>,
    model: Model,
    /// Its creation has been acknowledged, and its deletion has not begun.
    is_certain: bool,
}

impl Run {
    fn judge_refusal(&mut self, outcome: Result<(), Refusal>) -> Outcome {
        let cause = |it: Refusal| {
            let text = it.to_string();
            self.tell(text.clone());
            if text.contains("full") || text.contains("no space") {
                Error::Full
            } else {
                Error::Unavailable
            }
        };
        let outcome = outcome
            .map_err(cause)
            .inspect(|()| self.oracle.acknowledge());
        self.judge(outcome)
    }

    pub fn change_snapshots(&mut self, fs: &Fs) -> Outcome {
        if *self.versions.start() == 1 {
            return Ok(());
        } else if self.rng.u8(..3) == 0 {
            self.doom();
        }
        self.activity = Activity::Snapshot;
        let existing = self.judge(fs.pool().snapshots())?;
        let chosen = self.rng.choice(&existing).map(|it| it.name.clone());
        match (chosen, self.rng.u8(..8)) {
            (Some(name), 0) => self.roll_back(fs, &name),
            (Some(name), draw) if draw < 3 || existing.len() >= MOST_KEPT => {
                self.delete_snapshot(fs, &name)
            }
            _ => {
                let name = format!("s{}", self.story.len()).into_bytes();
                self.tell(format!("take s{}", self.story.len()));
                self.taken.push(Taken {
                    name: name.clone(),
                    model: self.oracle.current.clone(),
                    is_certain: false,
                });
                let outcome = fs.create_snapshot(&name);
                self.set_certain(&name, outcome.is_ok());
                self.judge_refusal(outcome)
            }
        }
    }

    fn set_certain(&mut self, name: &[u8], is_certain: bool) {
        self.taken
            .iter_mut()
            .filter(|it| it.name == name)
            .for_each(|it| it.is_certain = is_certain);
    }

    fn delete_snapshot(&mut self, fs: &Fs, name: &[u8]) -> Outcome {
        self.tell(format!("delete {}", name.escape_ascii()));
        self.set_certain(name, false);
        let outcome = fs.delete_snapshot(name);
        self.taken.retain(|it| it.name != name || outcome.is_err());
        self.judge_refusal(outcome)
    }

    fn roll_back(&mut self, fs: &Fs, name: &[u8]) -> Outcome {
        for newer in fs.snapshots_after(name).or(Err(Interrupted))? {
            self.delete_snapshot(fs, &newer)?;
        }
        self.tell(format!("roll back to {}", name.escape_ascii()));
        let model = self
            .taken
            .iter()
            .find(|it| it.name == name)
            .unwrap()
            .model
            .clone();
        self.oracle.alternative = Some(model);
        let outcome = fs
            .roll_back(name)
            .inspect(|()| self.oracle.take_alternative());
        let outcome = self.judge_refusal(outcome);
        if !self.world.has_ended() {
            self.world.end(End::Kill);
        }
        outcome
    }

    /// Each snapshot that must be there is, each that is there may be, and all hold what they did.
    pub fn read_snapshots(&mut self, fs: &Fs, is_new_mount: bool) -> Outcome {
        let found = self.judge(fs.pool().snapshots())?;
        let is_found = |it: &Taken| found.iter().any(|own| own.name == it.name);
        assert!(
            self.taken.iter().all(|it| !it.is_certain || is_found(it)),
            "a snapshot is gone"
        );
        if is_new_mount {
            self.taken.retain(is_found);
            self.taken.iter_mut().for_each(|it| it.is_certain = true);
        }
        for snapshot in &found {
            let tree = self.judge(tree_at(fs, crate::fs::ROOT.within(Some(snapshot.id))))?;
            let taken = self
                .taken
                .iter()
                .find(|it| it.name == snapshot.name)
                .expect("a snapshot has come back");
            assert_same(&tree, &taken.model.snapshot(), "a snapshot has changed");
        }
        Ok(())
    }
}
