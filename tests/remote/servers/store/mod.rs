//! An object store on loopback: SeaweedFS, or the one that `QCFS_TEST_STORE` names. The library's own
//! tests include this module too.

mod garage;
mod minio;
mod seaweed;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ClientOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

pub const BUCKET: &str = "disks";
/// Garage takes keys of these shapes only.
pub const KEY_ID: &str = "GKdddddddddddddddddddddddd";
pub const SECRET: &str = "eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee";
/// The server takes `BUCKET.DOMAIN` for a bucket. No resolver knows it.
pub const DOMAIN: &str = "store.invalid";

/// The first is for S3.
type Ports = [u16; 8];

trait Product: Send + Sync {
    fn program(&self) -> &'static str;
    /// Gives the server, which will run in the directory, its arguments and files.
    fn configure(&self, command: &mut Command, directory: &Path, ports: &Ports);
    /// Makes the key and the bucket, and tells whether the server is ready.
    fn prepare(&self, directory: &Path, ports: &Ports) -> bool;
    fn clean_up(&self, _ports: &Ports) {}
    fn has_conditional_writes(&self) -> bool {
        true
    }
}

pub struct Server {
    pub port: u16,
    product: &'static dyn Product,
    ports: Ports,
    child: Option<Child>,
    directory: tempfile::TempDir,
    /// For looking at the bucket behind the back of its user.
    client: AmazonS3,
    runtime: Runtime,
}

/// Ports that are free, and below those that the kernel hands to outgoing connections.
pub fn free_port() -> u16 {
    let candidates = std::iter::repeat_with(|| fastrand::u16(10_000..32_000));
    let mut free = candidates.filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    free.next().unwrap()
}

impl Server {
    /// The server that the running tests have in common. `None` if it is not installed.
    pub fn shared() -> Option<Arc<Self>> {
        static SHARED: Mutex<Weak<Server>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(|poison| poison.into_inner());
        let server = shared.upgrade().or_else(|| Self::own().map(Arc::new))?;
        *shared = Arc::downgrade(&server);
        Some(server)
    }

    /// A server that a test may stop.
    pub fn own() -> Option<Self> {
        let product: &dyn Product = match std::env::var("QCFS_TEST_STORE").as_deref() {
            Err(_) | Ok("" | "seaweedfs") => &seaweed::Seaweed,
            Ok("minio") => &minio::Minio,
            Ok("garage") => &garage::Garage,
            Ok(other) => panic!("QCFS_TEST_STORE is seaweedfs, minio or garage, not {other}"),
        };
        let (program, path) = (product.program(), std::env::var_os("PATH").unwrap());
        if !std::env::split_paths(&path).any(|directory| directory.join(program).is_file()) {
            assert!(
                std::env::var_os("CI").is_none(),
                "this test needs {program}"
            );
            let _ = writeln!(std::io::stderr(), "skipped a test: it needs {program}");
            return None;
        }
        let ports = [(); 8].map(|()| free_port());
        let options = ClientOptions::new().with_allow_http(true);
        let client = AmazonS3Builder::new()
            .with_client_options(options.with_no_system_certificates(true))
            .with_endpoint(format!("http://127.0.0.1:{}", ports[0]))
            .with_bucket_name(BUCKET)
            .with_access_key_id(KEY_ID)
            .with_secret_access_key(SECRET);
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let mut server = Self {
            port: ports[0],
            product,
            ports,
            child: None,
            directory: tempfile::tempdir().unwrap(),
            client: client.build().unwrap(),
            runtime: runtime.worker_threads(1).enable_all().build().unwrap(),
        };
        server.start();
        Some(server)
    }

    pub fn start(&mut self) {
        let (directory, mut command) =
            (self.directory.path(), Command::new(self.product.program()));
        self.product.configure(&mut command, directory, &self.ports);
        let log = directory.join("log");
        command.current_dir(directory).stdout(Stdio::null());
        let child =
            (self.child).insert(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        let started = Instant::now();
        while !self.product.prepare(directory, &self.ports) {
            let late = started.elapsed() > Duration::from_secs(120);
            let ended = child.try_wait().unwrap().is_some();
            assert!(!late && !ended, "{}", fs::read_to_string(&log).unwrap());
            std::thread::sleep(Duration::from_millis(50));
        }
        // The first write is slow, and would count against some test's deadline.
        self.runtime
            .block_on(
                self.client
                    .put(&"warm/first".into(), vec![0; 1 << 20].into()),
            )
            .unwrap();
    }

    pub fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        self.product.clean_up(&self.ports);
    }

    #[allow(dead_code, reason = "the library's own tests use it")]
    pub fn has_conditional_writes(&self) -> bool {
        self.product.has_conditional_writes()
    }

    fn list(&self, prefix: &str) -> Vec<ObjectMeta> {
        let objects = self.client.list(Some(&prefix.into()));
        let objects = objects.try_filter(|object| std::future::ready(object.size > 0));
        self.runtime.block_on(objects.try_collect()).unwrap()
    }

    /// Of each object under a prefix.
    pub fn sizes(&self, prefix: &str) -> Vec<usize> {
        self.list(prefix)
            .iter()
            .map(|it| it.size as usize)
            .collect()
    }

    /// An object's ETag and bytes.
    pub fn get(&self, key: &str) -> Option<(String, Vec<u8>)> {
        self.runtime.block_on(async {
            let object = self.client.get(&key.into()).await.ok()?;
            Some((
                object.meta.e_tag.clone()?,
                object.bytes().await.ok()?.into(),
            ))
        })
    }

    /// Deletes until nothing is left under a prefix.
    pub fn remove(&self, prefix: &str) {
        while let objects @ [_, ..] = &self.list(prefix)[..] {
            let paths = stream::iter(objects.to_vec()).map(|object| Ok(object.location));
            // One that its user has deleted meanwhile may be an error.
            self.runtime
                .block_on(self.client.delete_stream(paths.boxed()).count());
        }
    }
}

fn status(port: u16, request: &str) -> Option<u16> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    write!(
        stream,
        "{request} HTTP/1.0\r\nHost: 127.0.0.1\r\nContent-Length: 0\r\n\r\n"
    )
    .ok()?;
    let mut reply = String::new();
    BufReader::new(stream).read_line(&mut reply).ok()?;
    reply.split(' ').nth(1)?.parse().ok()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
