//! When an automatic snapshot is due, and which of them stay. Pure functions of their dates, in UTC.
//!
//! The rule counts periods that have a snapshot, and never asks how old one is. So neither a clock
//! that jumps nor a year of rest drops more than one new snapshot would.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Datelike, Utc};

use crate::pool::Keep;

/// Samba's `shadow:format` takes this as it is.
const NAME_FORMAT: &str = "auto-%Y-%m-%d-%H%M%S";
const DAY_SECONDS: u64 = 24 * 3600;

/// The number of the period that a date is in.
type Period = fn(u64) -> u64;

fn calendar(date: u64) -> DateTime<Utc> {
    DateTime::from_timestamp(date as i64, 0).unwrap_or_default()
}

fn month(date: u64) -> u64 {
    let date = calendar(date);
    u64::from(date.year_ce().1 * 12 + date.month0())
}

/// Each kind of period that is in use, with how many of them are kept.
fn rules(keep: &Keep) -> impl Iterator<Item = (Period, u32)> {
    let all: [(Period, u32); 5] = [
        (|date| date / 3600, keep.hourly),
        (|date| date / DAY_SECONDS, keep.daily),
        // Weeks begin on Monday, and 1970 began on a Thursday.
        (|date| (date / DAY_SECONDS + 3) / 7, keep.weekly),
        (month, keep.monthly),
        (|date| month(date) / 12, keep.yearly),
    ];
    all.into_iter().filter(|&(_, count)| count > 0)
}

pub fn name(date: u64) -> String {
    calendar(date).format(NAME_FORMAT).to_string()
}

/// Whether the time has come for another, if anything has changed.
pub fn is_due(keep: &Keep, newest: Option<u64>, now: u64) -> bool {
    rules(keep).any(|(period, _)| newest.map(period) != Some(period(now)))
}

/// Of snapshots with these dates, in the order in which they were taken, those that are to go.
///
/// The newest stays, and the first of each of the latest periods. A later one never takes the place
/// of that, so a clock that is set back cannot replace the history either.
pub fn surplus(keep: &Keep, dates: &[u64]) -> Vec<usize> {
    if keep.is_off() {
        return Vec::new();
    }
    let mut kept = BTreeSet::from_iter(dates.len().checked_sub(1));
    for (period, count) in rules(keep) {
        let mut firsts = BTreeMap::new();
        for (index, &date) in dates.iter().enumerate().rev() {
            if firsts.len() < count as usize || firsts.contains_key(&period(date)) {
                firsts.insert(period(date), index);
            }
        }
        kept.extend(firsts.into_values());
    }
    (0..dates.len()).filter(|it| !kept.contains(it)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    /// Monday, 1 January 2024.
    const START: u64 = 1_704_067_200;

    fn usual() -> Keep {
        Keep {
            hourly: 24,
            daily: 30,
            weekly: 8,
            monthly: 12,
            yearly: 0,
        }
    }

    /// What the daemon does at these moments, if something has always changed.
    fn live(keep: &Keep, dates: &mut Vec<u64>, moments: impl IntoIterator<Item = u64>) {
        for now in moments {
            if is_due(keep, dates.last().copied(), now) {
                dates.push(now);
                for index in surplus(keep, dates).into_iter().rev() {
                    dates.remove(index);
                }
            }
        }
    }

    fn history() -> Vec<u64> {
        let mut dates = Vec::new();
        let far_apart = (0..400).map(|day| START + day * DAY_SECONDS);
        let close = (0..100).map(|step| START + 400 * DAY_SECONDS + step * HOUR / 2);
        live(&usual(), &mut dates, far_apart.chain(close));
        dates
    }

    #[test]
    fn each_rule_keeps_the_first_of_its_latest_periods() {
        let names: Vec<String> = history().into_iter().map(name).collect();
        let hours = (2..24).map(|hour| format!("2025-02-05-{hour:02}"));
        let days = (8..=31).map(|day| format!("2025-01-{day:02}-00"));
        let expected: BTreeSet<String> = (hours.chain(["2025-02-06-01".into()]))
            .chain(days.chain((1..=6).map(|day| format!("2025-02-{day:02}-00"))))
            .chain(
                ["2024-12-16", "2024-12-23", "2024-12-30", "2025-01-06"]
                    .map(|it| format!("{it}-00")),
            )
            .chain((3..=12).map(|month| format!("2024-{month:02}-01-00")))
            .chain(["2025-01-01-00".into()])
            .map(|hour| format!("auto-{hour}0000"))
            .collect();
        assert_eq!(names, Vec::from_iter(expected));
    }

    #[test]
    fn a_clock_that_jumps_to_and_fro_costs_a_few_snapshots_and_not_the_history() {
        let now = *history().last().unwrap();
        for wrong in [
            0,
            now - 20 * DAY_SECONDS,
            now + 20_000 * DAY_SECONDS,
            u64::MAX,
        ] {
            let mut dates = history();
            live(&usual(), &mut dates, [wrong, now].repeat(200));
            let lost = history().into_iter().filter(|it| !dates.contains(it));
            assert!(
                lost.count() <= 4 && dates.len() <= history().len() + 1,
                "{wrong}"
            );
        }
    }

    #[test]
    fn with_no_rule_none_is_taken_and_none_goes() {
        assert!(!is_due(&Keep::default(), None, START));
        assert_eq!(surplus(&Keep::default(), &history()), [0; 0]);
    }
}
