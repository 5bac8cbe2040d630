//! An OpenSSH server on loopback, with keys and a client configuration of its own.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use super::store::free_port;
use crate::common::{Scratch, run, wait_until};

pub const SSHD: &str = "/usr/sbin/sshd";

pub struct Sshd {
    pub port: u16,
    child: Child,
    directory: Scratch,
}

impl Sshd {
    pub fn start() -> Self {
        // As root, sshd needs this empty directory, which its service would make at boot.
        let _ = fs::create_dir("/run/sshd");
        let (directory, port) = (Scratch::new(), free_port());
        let home = directory.path().display().to_string();
        for key in ["host", "user"] {
            let mut keygen = Command::new("ssh-keygen");
            keygen.args(["-q", "-t", "ed25519", "-N", "", "-f", key]);
            run(keygen.current_dir(&home)).succeeds();
        }
        let write =
            |name: &str, text: String| fs::write(directory.path().join(name), text).unwrap();
        let host_key = fs::read_to_string(directory.path().join("host.pub")).unwrap();
        write("known_hosts", format!("tests {host_key}"));
        write(
            "sshd_config",
            format!(
                "ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nPidFile none\n\
                 AuthorizedKeysFile {home}/authorized_keys\nStrictModes no\nUsePAM no\n\
                 AuthenticationMethods publickey\nMaxStartups 100\nSetEnv HOME={home}\n"
            ),
        );
        write(
            "ssh_config",
            format!(
                "IdentityFile {home}/user\nIdentitiesOnly yes\nIdentityAgent none\n\
                 HostKeyAlias tests\nUserKnownHostsFile {home}/known_hosts\n\
                 KexAlgorithms curve25519-sha256\nCiphers aes128-gcm@openssh.com\n"
            ),
        );
        let mut command = Command::new(SSHD);
        command.args(["-D", "-f", &format!("{home}/sshd_config")]);
        command.args(["-E", &format!("{home}/log")]);
        let server = Self {
            port,
            child: command.spawn().unwrap(),
            directory,
        };
        server.authorize("restrict");
        wait_until("sshd listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    /// Sets the options of the one key in `authorized_keys`.
    pub fn authorize(&self, options: &str) {
        let key = fs::read_to_string(self.home().join("user.pub")).unwrap();
        fs::write(
            self.home().join("authorized_keys"),
            format!("{options} {key}"),
        )
        .unwrap();
    }

    /// The home directory of a session.
    pub fn home(&self) -> &Path {
        self.directory.path()
    }

    pub fn client_config(&self) -> PathBuf {
        self.home().join("ssh_config")
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
