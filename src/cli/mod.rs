//! The command line: one module for each command, and all the printing.

mod check;
mod codes;
mod completions;
mod exit;
mod extract;
mod fstab;
mod init;
mod kernel;
mod key;
mod log;
mod man;
mod mount;
mod open;
mod output;
mod progress;
mod remount;
mod repair;
mod replace;
mod reshape;
mod scrub;
mod secret;
mod serve;
mod set;
mod snapshot;
mod spare;
mod status;
mod target;
mod umount;
mod upgrade;
mod values;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use exit::Exit;

/// An erasure-coded filesystem that spreads files over several disks and outlives their loss
#[derive(Parser)]
#[command(
    name = "qcfs",
    bin_name = "qcfs",
    version,
    max_term_width = 100,
    args_override_self = true
)]
#[command(after_help = "\
Examples:
  qcfs mount --create d0 d1 d2 d3 d4 d5 mnt    Make a pool and mount it
  qcfs status mnt                              See how it is
  qcfs umount mnt

Exit codes: 0 fine, 1 error, 2 usage, 3 degraded, 4 data unavailable or lost")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Mount(Box<mount::Args>),
    #[command(alias = "unmount")]
    Umount(umount::Args),
    Status(status::Args),
    Repair(repair::Args),
    Scrub(scrub::Args),
    Check(check::Args),
    Snapshot(snapshot::Args),
    Replace(replace::Args),
    Reshape(reshape::Args),
    Spare(spare::Args),
    Set(set::Args),
    Key(key::Args),
    Upgrade(upgrade::Args),
    Extract(extract::Args),
    Codes(codes::Args),
    Serve(serve::Args),
    Man(man::Args),
    Completions(completions::Args),
}

/// Runs the `qcfs` command with the arguments of this process.
pub fn run() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    match fstab::Program::named(&arguments) {
        Some(program) => program.run(&arguments),
        None => exit::conclude(dispatch(arguments)).into(),
    }
}

fn dispatch(arguments: Vec<OsString>) -> anyhow::Result<Exit> {
    match Cli::try_parse_from(&arguments)?.command {
        Command::Init(args) => init::run(args),
        Command::Mount(args) => mount::run(*args, arguments),
        Command::Umount(args) => umount::run(args),
        Command::Status(args) => status::run(args),
        Command::Repair(args) => repair::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Replace(args) => replace::run(args),
        Command::Reshape(args) => reshape::run(args),
        Command::Spare(args) => spare::run(args),
        Command::Set(args) => set::run(args),
        Command::Key(args) => key::run(args),
        Command::Check(args) => check::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Upgrade(args) => upgrade::run(args),
        Command::Extract(args) => extract::run(args),
        Command::Codes(args) => codes::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Man(args) => man::run(args),
        Command::Completions(args) => completions::run(args),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_listed_command_has_a_summary_and_examples() {
        let cli = super::Cli::command();
        cli.clone().debug_assert();
        for command in cli
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
        {
            let after = command.get_after_help().or(command.get_after_long_help());
            let has_example = after.is_some_and(|text| text.to_string().contains("qcfs "));
            assert!(command.get_about().is_some() && has_example, "{command}");
        }
    }
}
