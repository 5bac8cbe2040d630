//! Speed and request counts on remote disks. Run it with `scripts/bench-remote`.

#[path = "../../common/mod.rs"]
mod common;
mod fsync;
mod requests;
#[allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "the tests use the rest"
)]
#[path = "../servers/mod.rs"]
mod servers;
#[path = "../small_files.rs"]
mod small_files;
mod speed;

use std::num::NonZeroUsize;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "scripts/bench-remote")]
struct Args {
    /// Print only this table
    #[arg(value_parser = ["speed", "fsync", "requests"])]
    table: Option<String>,
    /// The size of the large file
    #[arg(long, default_value = "512")]
    mib: NonZeroUsize,
    /// Each speed is the median of this many
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
    /// How many small files to write
    #[arg(long, default_value = "1000000")]
    files: NonZeroUsize,
    /// Given by `cargo bench`, and not by `cargo test`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let args = Args::parse();
    let prints = |name| args.bench && args.table.as_ref().is_none_or(|table| table == name);
    if prints("speed") {
        speed::print(args.mib.get(), args.rounds.get());
    }
    if prints("fsync") {
        fsync::print();
    }
    if prints("requests") {
        requests::print(args.mib.get(), args.files.get());
    }
}
