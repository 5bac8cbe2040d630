//! Starting the daemon in the background, and saying that it is ready.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, bail};

use crate::cli::exit::Exit;
use crate::cli::output::note;

/// How the start went, and what to tell the user.
type StartupResult = (Exit, Vec<String>);

/// Runs this program again, since a process with threads cannot fork, and waits for its verdict.
pub fn spawn(arguments: &[OsString]) -> anyhow::Result<Exit> {
    let (reader, writer) = io::pipe()?;
    let mut daemon = std::env::current_exe()
        .and_then(|program| {
            let mut command = Command::new(program);
            command.arg0("qcfs").args(arguments);
            // It may have to read a key or ask for one.
            command.stdout(writer);
            command.spawn()
        })
        .context("cannot start the daemon")?;
    let mut line = String::new();
    BufReader::new(reader).read_line(&mut line)?;
    let Ok((exit, remarks)) = serde_json::from_str::<StartupResult>(&line) else {
        bail!(
            "the daemon ended before it was ready ({}); run it with -f to see why",
            daemon.wait()?
        );
    };
    if exit != Exit::Fine {
        daemon.wait()?;
    }
    remarks.iter().for_each(note);
    Ok(exit)
}

/// The command that started this daemon and waits for it.
pub struct Parent(File);

impl Parent {
    /// Keeps the pipe to it from programs that the daemon starts.
    pub fn connect() -> io::Result<Self> {
        let pipe = io::stdout().as_fd().try_clone_to_owned()?;
        rustix::stdio::dup2_stdout(File::options().write(true).open("/dev/null")?)?;

        Ok(Self(pipe.into()))
    }

    /// Lets go of the terminal or the pipes, before the daemon starts programs that would keep them open.
    pub fn close_streams() -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        Ok(rustix::stdio::dup2_stderr(&null)?)
    }

    /// Leaves its session, and says how the start went.
    ///
    /// Not sooner: while autofs waits for a mount, it lets only its own process group reach the path.
    pub fn leave(mut self, outcome: Result<Vec<String>, &anyhow::Error>) {
        if let Err(error) = rustix::process::setsid() {
            tracing::warn!("the daemon stays in the session that started it: {error}");
        }
        let startup: StartupResult = match outcome {
            Ok(remarks) => (Exit::Fine, remarks),
            Err(error) => (Exit::of_error(error), vec![format!("{error:#}")]),
        };
        // A parent that was interrupted no longer cares.
        let _ = writeln!(self.0, "{}", serde_json::json!(startup));
    }
}

/// The protocol of sd_notify(3). Does nothing unless a service manager listens.
pub fn notify_systemd(message: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let send = |address| UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address);
    if let Err(error) = address.and_then(send) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
