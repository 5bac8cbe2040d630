//! A status for people.

use std::time::{Duration, SystemTime};

use indicatif::HumanDuration;

use super::word;
use crate::cli::exit::Exit;
use crate::cli::output::{count, size};
use crate::cli::progress::fraction;
use crate::control::Report;
use crate::pool::status::LayoutStatus;
use crate::pool::status::Space;
use crate::pool::status::{
    CodeStatus, DiskState, FormatStatus, RepairCost, Scrub, ScrubKind, State, Status,
};

/// The JSON has them all.
const MAX_FILES_SHOWN: usize = 50;

pub fn text(report: &Report, colour: bool) -> String {
    let status = &report.status;
    let place = match &report.mount_point {
        Some(point) => format!("mounted at {point}"),
        None => "not mounted".into(),
    };
    let mut rows = vec![
        ("pool", format!("{}, {place}", status.pool)),
        ("state", headline(report, colour)),
        ("", summary(status)),
    ];
    rows.extend(next_steps(report).into_iter().map(|step| ("next", step)));
    rows.extend(
        status
            .read_only
            .iter()
            .map(|why| ("writes", format!("refused: {why}"))),
    );
    rows.extend(
        status
            .warnings
            .iter()
            .map(|warning| ("warning", warning.clone())),
    );
    rows.extend(status.risks.iter().map(|risk| ("risk", risk.clone())));
    rows.push(("code", stripes_text(status)));
    rows.extend(layouts(status));
    rows.push(("format", format_text(&status.format)));
    rows.extend(status.encryption.iter().map(|it| {
        (
            "keys",
            format!(
                "{}, {}{}",
                it.keys.len(),
                it.cipher,
                if it.locked { "; locked" } else { "" }
            ),
        )
    }));
    if status.state != State::Unavailable {
        rows.push(("space", space_text(status)));
    }
    rows.extend(work(status));
    rows.extend(status.spares.iter().map(|spare| ("spare", spare.clone())));

    let mut lines: Vec<_> = rows
        .iter()
        .map(|(name, value)| format!("{name:8} {value}"))
        .collect();
    lines.push(String::new());
    lines.extend(disk_table(status));
    lines.extend(damaged_files(&status.damaged_files));
    lines.join("\n")
}

fn space_text(status: &Status) -> String {
    let Space {
        used_bytes,
        stored_bytes,
        snapshot_bytes,
        reserved_bytes,
        free_bytes,
    } = status.space;
    let mut text = format!("{} used", size(used_bytes));
    let ratio = used_bytes as f64 / stored_bytes.max(1) as f64;
    if ratio >= 1.005 && stored_bytes > 0 {
        text += &format!(", compressed {ratio:.2}x to {}", size(stored_bytes));
    }
    for (bytes, what) in [
        (snapshot_bytes, "in snapshots"),
        (reserved_bytes, "reserved"),
    ] {
        if bytes > 0 {
            text += &format!(", {} {what}", size(bytes));
        }
    }
    format!("{text}, {} free", size(free_bytes))
}

fn format_text(FormatStatus { version, features }: &FormatStatus) -> String {
    match (version, features.is_empty()) {
        (1, _) => "1; see `qcfs upgrade --help`".into(),
        (_, true) => version.to_string(),
        (_, false) => format!("{version}, with {}", features.join(", ")),
    }
}

fn headline(report: &Report, colour: bool) -> String {
    let exit = Exit::of_report(report);
    let mut text = word(report.status.state);
    if exit == Exit::Lost && report.status.state != State::Unavailable {
        text += ", with data beyond repair";
    }
    match exit {
        _ if !colour => text,
        Exit::Fine => format!("\x1b[32m{text}\x1b[0m"),
        Exit::Degraded => format!("\x1b[33m{text}\x1b[0m"),
        _ => format!("\x1b[31m{text}\x1b[0m"),
    }
}

/// What the state means.
pub fn summary(status: &Status) -> String {
    let out: Vec<&str> = (status.disks.iter())
        .filter(|disk| disk.state != DiskState::Online)
        .map(|disk| disk.path.as_str())
        .collect();
    let margin = match (status.can_lose, status.state) {
        (0, _) => "No disk may be lost".into(),
        (disks, State::Healthy) => format!("Any {} may be lost", count(disks, "disk")),
        (disks, _) => format!("{} may be lost", count(disks, "more disk")),
    };
    match status.state {
        State::Healthy
            if status
                .disks
                .iter()
                .any(|it| it.state == DiskState::Missing || it.state == DiskState::Failed) =>
        {
            format!("The pool has all of its redundancy. {margin}.")
        }
        State::Healthy => format!("Every disk is online. {margin}."),
        State::Degraded => format!("The pool works, with less redundancy. {margin}."),
        State::Repairing => format!("The pool works, and is restoring its redundancy. {margin}."),
        State::Unavailable if status.disks_needed == 0 => "Data cannot be read.".into(),
        State::Unavailable => format!(
            "Data cannot be read until {} of these disks {} back: {}",
            status.disks_needed,
            if status.disks_needed == 1 {
                "is"
            } else {
                "are"
            },
            out.join(", "),
        ),
    }
}

fn next_steps(report: &Report) -> Vec<String> {
    let status = &report.status;
    let target = report.mount_point.as_deref().unwrap_or("DISK...");
    let mut steps = Vec::new();
    match status.state {
        State::Healthy | State::Repairing => {}
        State::Degraded if status.repair.pending && report.mount_point.is_some() => {
            steps.push(format!("A repair is about to start. `qcfs repair {target}` starts it now."));
        }
        State::Degraded if status.repair.delayed && report.mount_point.is_some() => steps.push(format!(
            "After the repair delay, lost disks are rebuilt where they can be. `qcfs repair {target}` starts now."
        )),
        State::Degraded => steps.push(format!(
            "Bring the disks back, or run `qcfs repair {target}` or `qcfs replace {target} OLD NEW`."
        )),
        State::Unavailable => steps.push("Bring the disks back. Nothing is destroyed meanwhile.".into()),
    }
    if status.metadata_lost || !status.damaged_files.is_empty() {
        steps.push("A disk that is away or was replaced, or an old copy of one, may hold what is lost. Keep it, and name it in `qcfs repair DISK... OLD`.".into());
    }
    if status.metadata_lost {
        steps.push(
            "Some metadata is lost. Save the rest with `qcfs extract`, and make a new pool.".into(),
        );
    }
    if report.unnamed_damage && status.encryption.as_ref().is_some_and(|it| it.locked) {
        steps.push("Some data is beyond repair. Give the key to see in which files.".into());
    } else if report.unnamed_damage {
        steps.push("The damaged files are still being looked up. Ask again.".into());
    } else if !status.damaged_files.is_empty() {
        steps.push("Restore the damaged files from a backup, or delete them.".into());
    }
    steps
}

fn work(status: &Status) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    if status.upgrade.unhashed_bytes > 0 {
        let left = size(status.upgrade.unhashed_bytes);
        rows.push((
            "upgrade",
            format!("{left} have no hashes until a scrub has checked them"),
        ));
    }
    if status.upgrade.has_old_metadata {
        rows.push((
            "upgrade",
            "some metadata has yet to gain its extra parity".into(),
        ));
    }
    rows.extend(
        status
            .reshape
            .map(|progress| ("reshape", fraction(progress))),
    );
    rows.extend(
        status
            .repair
            .progress
            .map(|progress| ("repair", fraction(progress))),
    );
    if status.repair.last.rebuilt_bytes > 0 {
        let name = if status.repair.progress.is_some() {
            ""
        } else {
            "repair"
        };
        rows.push((name, cost_text(&status.repair.last)));
    }
    match (status.scrub.progress, status.scrub.finished_at) {
        (Some(progress), _) => rows.push(("scrub", fraction(progress))),
        (None, Some(seconds)) => {
            rows.push((
                "scrub",
                format!("{}: {}", age(seconds), scrub_text(&status.scrub)),
            ));
        }
        (None, None) if status.scrub.skipped_disks => rows.push((
            "scrub",
            format!("not finished: {}", scrub_text(&status.scrub)),
        )),
        (None, None) => {}
    }
    rows
}

fn age(seconds_since_1970: u64) -> String {
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs();
    match now.saturating_sub(seconds_since_1970) {
        0..60 => "just now".into(),
        seconds => format!("{} ago", HumanDuration(Duration::from_secs(seconds))),
    }
}

pub fn stripes_text(status: &Status) -> String {
    let CodeStatus { spec, n, k } = &status.code;
    match (status.settings.parity, status.settings.width) {
        (Some(parity), _) => {
            format!("parity {parity}: stripes of up to {n} disks, the widest with {spec}")
        }
        (None, Some(_)) => format!("{spec}: any {k} of the {n} disks in a stripe hold it"),
        (None, None) => code_text(&status.code),
    }
}

/// The stripes that hold data, where they may differ.
fn layouts(status: &Status) -> Vec<(&'static str, String)> {
    let shown = status
        .layouts
        .iter()
        .filter(|it| !it.is_metadata && status.settings.width.is_some());
    let row = |(at, it): (usize, &LayoutStatus)| {
        (
            if at == 0 { "stripes" } else { "" },
            format!(
                "{} in {} on {}",
                size(it.bytes),
                it.code.spec,
                count(it.code.n, "disk")
            ),
        )
    };
    shown.enumerate().map(row).collect()
}

fn code_text(code: &CodeStatus) -> String {
    let verb = if code.k == 1 { "holds" } else { "hold" };
    format!(
        "{}: any {} of {} disks {verb} everything",
        code.spec, code.k, code.n
    )
}

pub fn cost_text(cost: &RepairCost) -> String {
    let share = |bytes: u64| {
        let ratio = bytes as f64 / cost.rebuilt_bytes.max(1) as f64;
        format!("{} ({ratio:.2}x)", size(bytes))
    };
    let sent = match cost.sent_bytes == cost.read_bytes {
        true => String::new(),
        false => format!(" and sending {}", share(cost.sent_bytes)),
    };
    format!(
        "rebuilt {} by reading {}{sent}; Reed-Solomon would read {}",
        size(cost.rebuilt_bytes),
        share(cost.read_bytes),
        share(cost.reed_solomon_bytes),
    )
}

pub fn scrub_text(scrub: &Scrub) -> String {
    let checked = match scrub.kind {
        Some(ScrubKind::Sampled) => format!(
            "{} (a sample of the S3 disks, which were listed in full)",
            size(scrub.checked_bytes)
        ),
        _ => size(scrub.checked_bytes),
    };
    let skipped = match scrub.skipped_disks {
        true => "; it skipped disks that were away, and is due again when they are back",
        false => "",
    };
    let found = match (scrub.mended_bytes, scrub.lost_bytes) {
        (0, 0) => format!("checked {checked} and found no damage"),
        (mended, 0) => format!(
            "checked {checked} and mended {}; nothing is lost",
            size(mended)
        ),
        (mended, lost) => {
            format!(
                "checked {checked} and mended {}; {} is lost",
                size(mended),
                size(lost)
            )
        }
    };
    found + skipped
}

fn disk_table(status: &Status) -> Vec<String> {
    let mut lines = vec!["STATE       READ WRITE CHECKSUM       USED       FREE  DISK".to_owned()];
    for disk in &status.disks {
        let (state, errors) = (word(disk.state), disk.errors);
        lines.push(format!(
            "{state:10} {:5} {:5} {:8} {:>10} {:>10}  {}",
            errors.read,
            errors.write,
            errors.checksum,
            size(disk.used_bytes),
            disk.free_bytes.map_or("-".into(), size),
            disk.path
        ));
        let endpoint = disk
            .endpoint
            .iter()
            .map(|endpoint| format!("at {endpoint}"));
        lines.extend(
            endpoint
                .chain(disk.reason.clone())
                .map(|line| format!("{:13}{line}", "")),
        );
    }
    lines
}

fn damaged_files(names: &[String]) -> Vec<String> {
    if names.is_empty() {
        return Vec::new();
    }
    let mut lines = vec![format!("\n{}:", count(names.len(), "damaged file"))];
    lines.extend(
        names
            .iter()
            .take(MAX_FILES_SHOWN)
            .map(|name| format!("  {name}")),
    );
    if names.len() > MAX_FILES_SHOWN {
        lines.push("  ... (--json lists them all)".into());
    }
    lines
}
