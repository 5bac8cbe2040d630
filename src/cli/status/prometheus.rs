//! A status as Prometheus metrics.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::word;
use crate::control::Report;
use crate::pool::status::{DiskState, DiskStatus, Progress, State, Status};

#[derive(Default)]
struct Metrics<'a> {
    pool: &'a str,
    /// Each metric's name and lines. The samples of all pools stand under one header.
    families: Vec<(String, Vec<String>)>,
    current: usize,
}

pub fn metrics(reports: &[Report]) -> String {
    let (mut metrics, mut pools) = (Metrics::default(), BTreeSet::new());
    // A pool may be mounted twice, and Prometheus refuses a series that is there twice.
    for report in reports
        .iter()
        .filter(|report| pools.insert(&report.status.pool))
    {
        let status = &report.status;
        metrics.pool = &status.pool;
        metrics.health(report);
        metrics.disks(&status.disks);
        metrics.traffic(status);
        metrics.work(status);
    }
    let lines = metrics.families.into_iter().flat_map(|(_, lines)| lines);
    lines.collect::<Vec<_>>().join("\n")
}

impl Metrics<'_> {
    fn health(&mut self, report: &Report) {
        use State::*;
        let status = &report.status;
        let point = report.mount_point.as_deref().unwrap_or_default();
        self.begin("info", "The code and the mount point of the pool.");
        self.sample(&[("code", &status.code.spec), ("mount_point", point)], 1);
        self.begin("state", "1 for the state that the pool is in.");
        for state in [Healthy, Degraded, Repairing, Unavailable] {
            self.sample(&[("state", &word(state))], u8::from(status.state == state));
        }
        let damaged_files = status.damaged_files.len().max(report.unnamed_damage.into());
        self.single(
            "can_lose_disks",
            "How many more disks may be lost.",
            status.can_lose,
        );
        self.single(
            "spare_disks",
            "Spares that are not in use.",
            status.spares.len(),
        );
        self.single(
            "damaged_files",
            "Files with data beyond repair.",
            damaged_files,
        );
        self.single(
            "metadata_lost",
            "1 if metadata is beyond repair.",
            u8::from(status.metadata_lost),
        );
        self.single(
            "read_only",
            "1 if writes are refused.",
            u8::from(status.read_only.is_some()),
        );
        self.single("used_bytes", "File data stored.", status.space.used_bytes);
        self.single(
            "free_bytes",
            "File data that there is room for.",
            status.space.free_bytes,
        );
    }

    fn disks(&mut self, disks: &[DiskStatus]) {
        use DiskState::*;
        self.begin("disk_state", "1 for the state that a disk is in.");
        for disk in disks {
            for state in [Online, Missing, Stale, Rebuilding, Failed, Foreign] {
                let labels = [("disk", &*disk.path), ("state", &word(state))];
                self.sample(&labels, u8::from(disk.state == state));
            }
        }
        self.begin("disk_errors_total", "Errors of a disk, over all mounts.");
        for DiskStatus { path, errors, .. } in disks {
            let kinds = [
                ("read", errors.read),
                ("write", errors.write),
                ("checksum", errors.checksum),
            ];
            for (kind, number) in kinds {
                self.sample(&[("disk", path), ("kind", kind)], number);
            }
        }
    }

    fn traffic(&mut self, status: &Status) {
        self.begin("read_bytes_total", "Bytes read as stored, or by decoding.");
        self.sample(&[("how", "systematic")], status.reads.systematic_bytes);
        self.sample(&[("how", "decoded")], status.reads.decoded_bytes);
        let cost = status.repair.total;
        self.single(
            "repair_read_bytes_total",
            "What helpers read.",
            cost.read_bytes,
        );
        self.single(
            "repair_sent_bytes_total",
            "What helpers handed over.",
            cost.sent_bytes,
        );
        self.single(
            "repair_rebuilt_bytes_total",
            "What repair rebuilt.",
            cost.rebuilt_bytes,
        );
    }

    fn work(&mut self, status: &Status) {
        let scrub = &status.scrub;
        self.begin("remaining_bytes", "What is left of the work under way.");
        let all = [
            ("repair", status.repair.progress),
            ("scrub", scrub.progress),
            ("reshape", status.reshape),
        ];
        for (work, progress) in all {
            let Progress {
                done_bytes,
                total_bytes,
            } = progress.unwrap_or_default();
            self.sample(&[("work", work)], total_bytes.saturating_sub(done_bytes));
        }
        self.begin("scrub_bytes", "The findings of the latest scrub.");
        self.sample(&[("finding", "checked")], scrub.checked_bytes);
        self.sample(&[("finding", "mended")], scrub.mended_bytes);
        self.sample(&[("finding", "lost")], scrub.lost_bytes);
        self.single(
            "scrub_skipped_disks",
            "1 if the latest scrub skipped disks that were away, and so is not finished.",
            u8::from(scrub.skipped_disks),
        );
        let finished_at = scrub.finished_at.unwrap_or(0);
        self.single(
            "scrub_finished_timestamp_seconds",
            "When the last scrub ended, or 0.",
            finished_at,
        );
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.begin(name, help);
        self.sample(&[], value);
    }

    fn begin(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let name = format!("qcfs_{name}");
        let known = self.families.iter().position(|(known, _)| *known == name);
        self.current = known.unwrap_or_else(|| {
            let header = vec![
                format!("# HELP {name} {help}"),
                format!("# TYPE {name} {kind}"),
            ];
            self.families.push((name, header));
            self.families.len() - 1
        });
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| {
            text.replace('\\', r"\\")
                .replace('"', r#"\""#)
                .replace('\n', r"\n")
        };
        let labels: Vec<_> = ([("pool", self.pool)].iter().chain(labels))
            .map(|(name, text)| format!("{name}=\"{}\"", escape(text)))
            .collect();
        let (name, lines) = &mut self.families[self.current];
        lines.push(format!("{name}{{{}}} {value}", labels.join(",")));
    }
}
