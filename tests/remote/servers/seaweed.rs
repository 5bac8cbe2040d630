//! A SeaweedFS server on loopback. The library's own tests include this file too.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

pub const BUCKET: &str = "disks";
pub const KEY_ID: &str = "dummy-key-id";
pub const SECRET: &str = "dummy-secret";
const SERVICES: [&str; 4] = ["s3", "filer", "master", "volume"];

pub struct Seaweed {
    pub port: u16,
    /// For each service, its HTTP port and its gRPC port.
    ports: [[u16; 2]; 4],
    child: Option<Child>,
    directory: tempfile::TempDir,
}

/// Ports that are free, and below those that the kernel hands to outgoing connections.
pub fn free_port() -> u16 {
    let candidates = std::iter::repeat_with(|| fastrand::u16(10_000..32_000));
    let mut free = candidates.filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    free.next().unwrap()
}

impl Seaweed {
    /// The server that the running tests have in common. `None` if `weed` is not installed.
    pub fn shared() -> Option<Arc<Self>> {
        static SHARED: Mutex<Weak<Seaweed>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(|poison| poison.into_inner());
        let server = shared.upgrade().or_else(|| Self::own().map(Arc::new))?;
        *shared = Arc::downgrade(&server);
        Some(server)
    }

    /// A server that a test may stop.
    pub fn own() -> Option<Self> {
        if Command::new("weed").arg("version").output().is_err() {
            assert!(std::env::var_os("CI").is_none(), "this test needs weed");
            let _ = writeln!(std::io::stderr(), "skipped a test: it needs weed");
            return None;
        }
        let ports = SERVICES.map(|_| [free_port(), free_port()]);
        let directory = tempfile::tempdir().unwrap();
        let identity = serde_json::json!({"identities": [{
            "name": "tests",
            "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "List", "Write"],
        }]});
        fs::write(directory.path().join("s3.json"), identity.to_string()).unwrap();
        let mut server = Self {
            port: ports[0][0],
            ports,
            child: None,
            directory,
        };
        server.start();
        Some(server)
    }

    pub fn start(&mut self) {
        let log = self.directory.path().join("log");
        let mut command = Command::new("weed");
        command.current_dir(self.directory.path());
        command.args([
            "-logdir=.",
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
        ]);
        command.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=1024"]);
        command.args(["-volume.max=100", "-volume.minFreeSpace=0"]);
        command.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        command.args(known_flags(&[
            "-s3.autoCreateBucket=false",
            "-s3.port.lance=0",
        ]));
        command.args(["-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock"]);
        for (service, [http, grpc]) in SERVICES.iter().zip(self.ports) {
            command.arg(format!("-{service}.port={http}"));
            command.arg(format!("-{service}.port.grpc={grpc}"));
        }
        command.stderr(File::create(&log).unwrap());
        self.child = Some(command.stdout(std::process::Stdio::null()).spawn().unwrap());
        let started = Instant::now();
        while !self.is_ready() {
            let late = started.elapsed() > Duration::from_secs(120);
            let ended = self.child.as_mut().unwrap().try_wait().unwrap().is_some();
            assert!(!late && !ended, "{}", fs::read_to_string(&log).unwrap());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Makes the bucket on the way.
    fn is_ready(&self) -> bool {
        let filer = self.ports[1][0];
        status(filer, &format!("POST /buckets/{BUCKET}/")).is_some_and(|s| s == 201 || s == 409)
            && status(self.port, "GET /status") == Some(200)
    }

    /// Removes a prefix behind the back of its user.
    pub fn remove(&self, prefix: &str) {
        let request = format!("DELETE /buckets/{BUCKET}/{prefix}?recursive=true");
        assert_eq!(status(self.ports[1][0], &request), Some(204));
    }

    /// How many objects are under a prefix.
    pub fn count(&self, prefix: &str) -> usize {
        const DIRECTORY: u64 = 1 << 31;
        let request = format!("GET /buckets/{BUCKET}/{prefix}/?limit=100000");
        let reply = ask(self.ports[1][0], &request).unwrap();
        let listing: serde_json::Value =
            serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
        let objects = |entry: &serde_json::Value| {
            let name = entry["FullPath"].as_str().unwrap().rsplit('/').next();
            match entry["Mode"].as_u64().unwrap() & DIRECTORY {
                0 => 1,
                _ => self.count(&format!("{prefix}/{}", name.unwrap())),
            }
        };
        listing["Entries"]
            .as_array()
            .into_iter()
            .flatten()
            .map(objects)
            .sum()
    }

    pub fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        for (service, [_, grpc]) in SERVICES.iter().zip(self.ports) {
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-grpc-{grpc}.sock"));
        }
    }
}

/// Those that the installed release has, since it refuses any other.
fn known_flags<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    let help = Command::new("weed")
        .args(["server", "-h"])
        .output()
        .unwrap();
    let help = String::from_utf8([help.stdout, help.stderr].concat()).unwrap();
    let is_known = |flag: &&str| help.contains(flag.split('=').next().unwrap());
    flags.iter().copied().filter(is_known).collect()
}

fn status(port: u16, request: &str) -> Option<u16> {
    ask(port, request)?.split(' ').nth(1)?.parse().ok()
}

fn ask(port: u16, request: &str) -> Option<String> {
    let headers = "Content-Length: 0\r\nAccept: application/json";
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    write!(stream, "{request} HTTP/1.0\r\n{headers}\r\n\r\n").ok()?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply).ok()?;
    Some(reply)
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        self.stop();
    }
}
