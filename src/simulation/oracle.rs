//! What a mount may show: any state that the filesystem has passed through since the last one that
//! was acknowledged.

use crate::fs::testing::{Model, Operation, Snapshot, assert_same};
use crate::fs::{Error, Fs};
use crate::pool;

#[derive(Default)]
pub struct Oracle {
    pub current: Model,
    acknowledged: Model,
    /// The operations that lead from `acknowledged` to `current`.
    since: Vec<Operation>,
    /// How many operations have ever succeeded.
    pub done: usize,
    /// What a rollback that has begun leads to.
    pub alternative: Option<Model>,
}

impl Oracle {
    /// Runs an operation on both, as far as the pool takes it. One that the pool fails must change nothing.
    pub fn run(&mut self, fs: &Fs, mut operation: Operation) -> pool::Result<()> {
        let outcome = operation.run_or_shorten(fs);
        if let Err(Error::Pool(error)) = outcome {
            return Err(error);
        }
        assert_eq!(outcome, self.current.apply(&operation), "{operation:?}");
        self.done += usize::from(outcome.is_ok());
        self.since.extend(outcome.is_ok().then_some(operation));
        Ok(())
    }

    pub fn acknowledge(&mut self) {
        self.acknowledge_first(self.done);
    }

    /// Acknowledges the operations up to the moment when `done` had this value.
    pub fn acknowledge_first(&mut self, done: usize) {
        let count = self.since.len().saturating_sub(self.done - done);
        for operation in self.since.drain(..count) {
            self.acknowledged.apply(&operation).unwrap();
        }
    }

    pub fn take_alternative(&mut self) {
        self.current = self.alternative.take().unwrap();
        self.acknowledged = self.current.clone();
        self.since.clear();
    }

    /// Goes on from what a mount has found, which must be a state that it may show.
    pub fn recover(&mut self, found: &Snapshot) {
        if self
            .alternative
            .as_ref()
            .is_some_and(|it| it.snapshot() == *found)
        {
            return self.take_alternative();
        }
        self.alternative = None;
        let mut state = self.acknowledged.clone();
        let mut later = self.since.drain(..);
        while state.snapshot() != *found {
            match later.next() {
                Some(operation) => state.apply(&operation).unwrap(),
                None => assert_same(
                    found,
                    &self.acknowledged.snapshot(),
                    "the mount shows no state since the last acknowledged one, which is on the right",
                ),
            }
        }
        (self.current, self.acknowledged) = (state.clone(), state);
    }
}
