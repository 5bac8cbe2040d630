//! A log line, and an event, for each change of state.

use std::collections::BTreeSet;

use super::Monitor;
use crate::pool::status::{Event, State};

/// The state that was logged last for each disk, and for the pool under `None`. Two members can share
/// a place for a while.
pub type Reported = BTreeSet<(Option<String>, String)>;

fn word<T: serde::Serialize>(state: T) -> String {
    serde_json::to_value(state)
        .ok()
        .and_then(|it| it.as_str().map(String::from))
        .unwrap_or_default()
}

impl Monitor {
    /// Logs what has changed since the last time.
    pub fn report(&self) {
        let mut reported = self.reported.lock();
        let (roster, options) = (self.membership.view(), &self.context.options);
        let status = roster.health(options, self.context.signals.is_repair_forced());
        let summary = match (self.read_only_reason(&roster), status.state) {
            (Some(reason), State::Unavailable) if !options.read_only => reason,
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
            if let Some(listener) = &options.listener {
                listener(event);
            }
        }
        *reported = events
            .into_iter()
            .map(|event| (event.disk, event.state))
            .collect();
    }
}
