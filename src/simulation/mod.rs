//! The real pool, index and filesystem on simulated disks, under faults that replay from a seed.
//! `docs/testing.md` says what is checked, and how to run more seeds or replay one.

mod falsify;
mod fault;
mod oracle;
mod race;
mod recovery;
mod run;
mod scenes;
mod seeking;
mod shapes;
mod snapshots;
mod trouble;

use std::io::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use run::{Activity, Cuts, Run};

const QUICK_SEEDS: u64 = 800;
const SOAK_SEEDS: u64 = 100_000;
const MOST_FAILURES: usize = 20;

/// `QCFS_SEEDS` is one seed, or a range such as `5000..6000`.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("QCFS_SEEDS").ok()?;
    let number = |text: &str| text.parse().expect("QCFS_SEEDS is N or FROM..TO");
    Some(match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    })
}

pub fn is_soak() -> bool {
    std::env::var_os("QCFS_SOAK").is_some_and(|value| value == "1")
}

fn play(seeds: Range<u64>, has_races: bool) -> Cuts {
    let is_replay = seeds.end - seeds.start == 1;
    let log = tracing_subscriber::fmt().without_time().with_test_writer();
    let _log = is_replay.then(|| tracing::subscriber::set_default(log.finish()));
    let (mut cuts, mut failed) = (Cuts::new(), Vec::new());
    let traces = std::env::var_os("QCFS_TRACES").filter(|_| !has_races);
    let mut traces = traces.map(|path| std::fs::File::create(path).unwrap());
    for seed in seeds.clone() {
        let mut run = Run::new(seed);
        (run.is_verbose, run.has_races) = (is_replay, has_races);
        if catch_unwind(AssertUnwindSafe(|| run.play())).is_err() {
            if has_races {
                eprintln!(
                    "{}",
                    run.story[run.story.len().saturating_sub(200)..].join("\n")
                );
            }
            eprintln!("seed {seed} failed; replay it with QCFS_SEEDS={seed}");
            failed.push(seed);
        }
        if let Some(traces) = &mut traces {
            writeln!(traces, "{seed} {:016x}", run.world.trace()).unwrap();
        }
        assert!(failed.len() < MOST_FAILURES, "seeds {failed:?} failed");
        for (activity, count) in run.cuts {
            *cuts.entry(activity).or_default() += count;
        }
    }
    eprintln!("seeds {seeds:?}: the process died in {cuts:?}");
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    cuts
}

#[test]
fn nothing_acknowledged_is_lost_and_no_read_is_wrong() {
    if let Some(seeds) = chosen_seeds() {
        play(seeds, false);
        return;
    }
    let cuts = play(0..if is_soak() { SOAK_SEEDS } else { QUICK_SEEDS }, false);
    let missed = Activity::ALL.into_iter().find(|it| !cuts.contains_key(it));
    assert_eq!(missed, None, "the process never died in this");
}

#[test]
fn the_same_holds_with_threads() {
    play(
        chosen_seeds().unwrap_or(0..if is_soak() { 3000 } else { 30 }),
        true,
    );
}

#[test]
fn a_seed_replays_exactly() {
    let story = |seed| {
        let mut run = Run::new(seed);
        run.play();
        (run.world.trace(), run.story)
    };
    for seed in 0..8 {
        assert!(story(seed) == story(seed), "seed {seed}");
    }
    assert!(story(0).0 != story(1).0);
}
