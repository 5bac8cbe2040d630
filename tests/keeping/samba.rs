//! Automatic snapshots are "Previous Versions", with the lines that the manual gives.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::*;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process(
            rustix::process::Pid::from_child(&self.0),
            rustix::process::Signal::TERM,
        );
        let _ = self.0.wait();
    }
}

#[test]
fn a_client_lists_and_reads_a_previous_version() {
    require!(Fuse, Root, Program("smbd"), Program("smbclient"));
    let pool = Pool::new(2).mounted();
    fs::write(pool.path("letter"), "the first draft").unwrap();
    pool.on_target(&["set", "--keep", "hourly=24,daily=30,weekly=8,monthly=12"])
        .succeeds();
    wait_until("a snapshot is taken", || {
        fs::read_dir(pool.path(".snapshots")).unwrap().count() > 0
    });
    fs::write(pool.path("letter"), "spoilt").unwrap();

    let manual = include_str!("../../docs/snapshots.md")
        .split_once("```ini\n")
        .unwrap()
        .1;
    let share = manual
        .split_once("```")
        .unwrap()
        .0
        .replace("/srv/tank", pool.mnt.to_str().unwrap());
    let (home, port) = (
        pool.root().join("samba"),
        TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port(),
    );
    let places = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let places = places
        .map(|it| format!("{it} = {}\n", home.display()))
        .concat();
    let global = format!(
        "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\ndisable netbios = yes\n\
         map to guest = bad user\nguest account = root\nload printers = no\nlog file = {}/log\n{places}",
        home.display()
    );
    fs::create_dir(&home).unwrap();
    let settings = home.join("smb.conf");
    fs::write(&settings, format!("{global}{share}guest ok = yes\n")).unwrap();
    let mut server = Command::new("smbd");
    // It signals its whole process group when it ends.
    let server = std::os::unix::process::CommandExt::process_group(&mut server, 0);
    let _server = Server(
        server
            .args(["--foreground", "--no-process-group", "-s"])
            .arg(&settings)
            .stdin(Stdio::null())
            .spawn()
            .unwrap(),
    );
    wait_until("it listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });

    let client = |command: &str| {
        let mut client = Command::new("smbclient");
        client
            .args([
                "//127.0.0.1/tank",
                "-N",
                "-p",
                &port.to_string(),
                "-c",
                command,
                "-s",
            ])
            .arg(&settings);
        run(client.current_dir(pool.root())).succeeds().stdout
    };
    let versions = client("allinfo letter");
    let version = versions
        .lines()
        .find(|it| it.starts_with("@GMT-"))
        .expect(&versions);
    client(&format!("get {version}/letter previous"));
    assert_eq!(
        fs::read(pool.root().join("previous")).unwrap(),
        b"the first draft"
    );
}
