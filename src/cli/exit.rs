//! How a command ends: its exit code, and its error if it has one.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use clap::error::ErrorKind;
use serde::{Deserialize, Serialize};

use super::output::note;
use crate::control::Report;
use crate::pool::Refusal;
use crate::pool::status::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Exit {
    Fine = 0,
    Error = 1,
    Usage = 2,
    Degraded = 3,
    /// Data is unavailable or lost.
    Lost = 4,
}

impl Exit {
    pub fn of_report(report: &Report) -> Self {
        let status = &report.status;
        if status.metadata_lost || report.unnamed_damage || !status.damaged_files.is_empty() {
            return Self::Lost;
        }
        match status.state {
            State::Healthy => Self::Fine,
            State::Degraded | State::Repairing => Self::Degraded,
            State::Unavailable => Self::Lost,
        }
    }

    pub fn of_error(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(Refusal::Unavailable(_)) => Self::Lost,
            _ => Self::Error,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// Prints the error, if there is one.
pub fn conclude(result: anyhow::Result<Exit>) -> Exit {
    result.unwrap_or_else(|error| {
        if let Some(error) = error.downcast_ref::<clap::Error>() {
            let _ = error.print();
            return if error.use_stderr() {
                Exit::Usage
            } else {
                Exit::Fine
            };
        }
        // A reader that has seen enough, such as `head`, is no news.
        if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) {
            note(format_args!("{error:#}"));
        }
        Exit::of_error(&error)
    })
}

/// A mistake in the arguments that their parser cannot see.
pub fn usage_error(text: impl Display) -> anyhow::Error {
    clap::Error::raw(ErrorKind::InvalidValue, format!("{text}\n")).into()
}
