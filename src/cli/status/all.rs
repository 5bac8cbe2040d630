//! `qcfs status` with no target.

use super::{Args, WATCH_EVERY, ask};
use crate::cli::exit::Exit;
use crate::cli::output::{note, shown};
use crate::cli::target;
use crate::control::{Report, mounts};

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    let (mut last_shown, mut last_problems, mut probe) = (String::new(), Vec::new(), true);
    loop {
        let (mut reports, mut problems, mut worst) = (Vec::new(), Vec::new(), Exit::Fine);
        for mount in mounts::filesystems()? {
            match report(&mount, probe) {
                Ok(report) => reports.extend(report),
                Err(error) => {
                    worst = worst.max(Exit::of_error(&error));
                    problems.push(format!("{}: {error:#}", shown(&mount.point)));
                }
            }
        }
        args.show(&reports, &mut last_shown)?;
        (problems.iter().filter(|&it| !last_problems.contains(it))).for_each(note);
        if !args.watch {
            return Ok(reports.iter().map(Exit::of_report).fold(worst, Exit::max));
        }
        (last_problems, probe) = (problems, false);
        std::thread::sleep(WATCH_EVERY);
    }
}

/// `None` if the pool has been unmounted meanwhile.
fn report(mount: &mounts::Mount, probe: bool) -> anyhow::Result<Option<Report>> {
    match target::daemon_at(mount) {
        Err(_) if mount.points()?.is_empty() => Ok(None),
        daemon => ask(&mut daemon?, probe),
    }
}
