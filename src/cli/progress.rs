//! Progress on standard error: a bar on a terminal, and a plain line now and then elsewhere.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use super::output::size;
use crate::pool::status::Progress;

const TEMPLATE: &str = "{prefix} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
const FIRST_LINE_AFTER: Duration = Duration::from_secs(1);
const LINE_EVERY: Duration = Duration::from_secs(10);

pub struct Bar {
    bar: ProgressBar,
    next_line: Instant,
}

impl Bar {
    pub fn new(work: &'static str) -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).unwrap_or(ProgressStyle::default_bar());
        let bar = ProgressBar::new(0).with_style(style.progress_chars("=> "));
        Self {
            bar: bar.with_prefix(work),
            next_line: Instant::now() + FIRST_LINE_AFTER,
        }
    }

    pub fn show(&mut self, progress: Progress) {
        let is_first = self.bar.length() == Some(0);
        self.bar.set_length(progress.total_bytes);
        self.bar.set_position(progress.done_bytes);
        if is_first {
            // What was done before we looked says nothing about the rate.
            self.bar.reset_eta();
        }
        if self.bar.is_hidden() && Instant::now() >= self.next_line {
            self.next_line = Instant::now() + LINE_EVERY;
            let _ = writeln!(io::stderr(), "{}", self.line(progress));
        }
    }

    fn line(&self, progress: Progress) -> String {
        let line = format!("{}: {}", self.bar.prefix(), fraction(progress));
        match self.bar.per_sec() as u64 {
            0 => line,
            rate => format!(
                "{line}, {}/s, {} left",
                size(rate),
                HumanDuration(self.bar.eta())
            ),
        }
    }

    /// Takes the bar away while something else is printed.
    pub fn interrupt(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// `25% (1.0 GiB of 4.0 GiB)`.
pub fn fraction(progress: Progress) -> String {
    let Progress {
        done_bytes,
        total_bytes,
    } = progress;
    let percent = (u128::from(done_bytes) * 100 / u128::from(total_bytes.max(1))).min(100);
    format!("{percent}% ({} of {})", size(done_bytes), size(total_bytes))
}
