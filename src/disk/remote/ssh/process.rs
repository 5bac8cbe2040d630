//! Starting the user's `ssh`. Only the checked user, host and port become arguments; the path
//! travels inside the protocol, where no shell sees it.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::connection::Connection;
use crate::disk::remote::child::{Tail, last_line};
use crate::disk::remote::url::SshUrl;

/// A shell command to use in place of `ssh`.
const SSH_VARIABLE: &str = "QCFS_SSH";
/// The command that is qcfs at the far end.
const REMOTE_VARIABLE: &str = "QCFS_REMOTE_PATH";
/// `ssh` takes the first value of an option, so those in the variable come before these, and those
/// in its configuration files after.
const OPTIONS: [&str; 10] = [
    "-T",
    "-oBatchMode=yes",
    "-oConnectTimeout=10",
    "-oClearAllForwardings=yes",
    "-oForwardX11=no",
    // A shared connection has its master's keep-alives, if any, and each new session would join it dead.
    "-oControlMaster=no",
    "-oControlPath=none",
    // A host that is silent for 15 s is given up.
    "-oServerAliveInterval=3",
    "-oServerAliveCountMax=4",
    // A quieter one does not say why it failed.
    "-oLogLevel=INFO",
];
const KEPT_ERROR_BYTES: usize = 1024;
const TIME_TO_EXIT: Duration = Duration::from_secs(1);
/// The exit codes of a shell that cannot run a command, and that cannot find it.
const NOT_RUN: [i32; 2] = [126, 127];

pub fn connect(url: &SshUrl) -> io::Result<Connection> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut child = command(url)
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::piped())
        // Ctrl-C must leave the connection up for the last commit.
        .process_group(0)
        .spawn()?;
    let (errors, url) = (
        Tail::follow(child.stderr.take(), KEPT_ERROR_BYTES)?,
        url.clone(),
    );
    let hangup = move || {
        errors.ends_within(TIME_TO_EXIT);
        let _ = child.kill();
        let code = child.wait().ok().and_then(|status| status.code());
        explain(&url, &errors.bytes(), code)
    };
    Connection::start(ours, Box::new(hangup))
}

/// The cause and the next step, from what `ssh` said before it ended.
fn explain(url: &SshUrl, said: &[u8], code: Option<i32>) -> String {
    let (line, said) = (last_line(said), String::from_utf8_lossy(said));
    let port = url
        .port
        .map(|port| format!("-p {port} "))
        .unwrap_or_default();
    let user = url.user.as_ref().map(|user| format!("{user}@"));
    let login = format!("{port}{}{}", user.unwrap_or_default(), url.host);
    let was_not_run = code.is_some_and(|code| NOT_RUN.contains(&code));
    if said.contains("has changed and you have requested strict checking") {
        "the host's key is not the one on record; find out why, and if it was rightly replaced, \
         remove the old one with `ssh-keygen -R`"
            .into()
    } else if said.contains("Host key verification failed") {
        format!(
            "the host's key is not known; as the user who runs qcfs, run `ssh {login}` once, \
             and check the fingerprint"
        )
    } else if said.contains("Permission denied (") || said.contains("Too many authentication") {
        format!(
            "the host accepts none of this user's keys ({line}); add one with \
             `ssh-copy-id {login}`, or choose one with IdentityFile in ~/.ssh/config. \
             qcfs cannot ask for a password or a passphrase"
        )
    } else if was_not_run && line.starts_with("sh: ") && line.contains(" exec: ") {
        format!("ssh cannot be run here ({line}); install OpenSSH's client, or set {SSH_VARIABLE}")
    } else if was_not_run || line.ends_with("Command not found.") {
        format!(
            "qcfs cannot be run at the far end ({line}); install it there, or set \
             {REMOTE_VARIABLE} to its path"
        )
    } else {
        line
    }
}

fn command(url: &SshUrl) -> Command {
    let variable = |name, default: &str| {
        let value = std::env::var_os(name).filter(|value| !value.is_empty());
        value.unwrap_or(default.into())
    };
    let mut script = OsString::from("exec ");
    script.push(variable(SSH_VARIABLE, "ssh"));
    script.push(" \"$@\"");
    let mut remote = variable(REMOTE_VARIABLE, "qcfs");
    remote.push(" serve");
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script).arg("sh").args(OPTIONS);
    command.args(url.user.iter().flat_map(|user| ["-l", user]));
    command.args(url.port.map(|port| format!("-p{port}")));
    command.arg("--").arg(&url.host).arg(remote);
    command
}
