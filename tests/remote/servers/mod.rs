//! Disks of each kind, the remote ones each behind a proxy of its own.

pub mod front;
pub mod profile;
pub mod proxy;
pub mod sshd;
pub mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::common::{Need, Pool, QCFS, Scratch, is_met, wait_until};
use front::Front;
use proxy::{Proxy, Traffic};
use sshd::{SSHD, Sshd};
use store::{BUCKET, KEY_ID, SECRET, Server};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Local,
    S3,
    /// An S3 disk behind a [`Front`], which can take on another store's ways.
    Fronted,
    Ssh,
}

impl Kind {
    fn is_store(self) -> bool {
        matches!(self, Self::S3 | Self::Fronted)
    }
}

pub const STORES: [Kind; 6] = [Kind::S3; 6];
pub const HOSTS: [Kind; 6] = [Kind::Ssh; 6];
pub const MIX: [Kind; 6] = [
    Kind::Local,
    Kind::S3,
    Kind::Ssh,
    Kind::S3,
    Kind::Ssh,
    Kind::Local,
];

/// Declare it before the pools on it, so that it outlives them.
pub struct Disks {
    pub addresses: Vec<String>,
    pub sshd: Option<Sshd>,
    kinds: Vec<Kind>,
    proxies: Vec<Option<Proxy>>,
    fronts: Vec<Option<Front>>,
    store: Option<Arc<Server>>,
    /// Holds the directories, and its name is the prefix in the bucket.
    scratch: Scratch,
}

/// Returns from the test if the servers are not installed.
macro_rules! disks {
    ($kinds:expr) => {
        match $crate::servers::Disks::new($kinds) {
            Some(disks) => disks,
            None => return,
        }
    };
}
pub(crate) use disks;

/// A test of each kind of pool, from a function that takes the kinds of its disks.
macro_rules! on_each_kind {
    ($test:ident) => {
        mod $test {
            #[test]
            fn s3() {
                super::$test(&$crate::servers::STORES);
            }

            #[test]
            fn ssh() {
                super::$test(&$crate::servers::HOSTS);
            }

            #[test]
            fn mixed() {
                super::$test(&$crate::servers::MIX);
            }
        }
    };
}
pub(crate) use on_each_kind;

/// Gives a pool the keys of the test's store.
pub fn with_keys(pool: Pool) -> Pool {
    pool.env("AWS_ACCESS_KEY_ID", KEY_ID)
        .env("AWS_SECRET_ACCESS_KEY", SECRET)
        .env("AWS_CONFIG_FILE", "/dev/null")
        .env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null")
        .env("NO_PROXY", "127.0.0.1")
}

pub fn s3_address(prefix: &str, port: u16) -> String {
    format!("s3://{BUCKET}/{prefix}?endpoint=http://127.0.0.1:{port}")
}

impl Disks {
    pub fn new(kinds: &[Kind]) -> Option<Self> {
        let needs_store = kinds.iter().any(|kind| kind.is_store());
        let needs_host = kinds.contains(&Kind::Ssh);
        if !is_met(Need::Fuse) || needs_host && !is_met(Need::Program(SSHD)) {
            return None;
        }
        let mut disks = Self {
            addresses: Vec::new(),
            sshd: needs_host.then(Sshd::start),
            kinds: kinds.to_vec(),
            proxies: Vec::new(),
            fronts: Vec::new(),
            store: if needs_store {
                Some(Server::shared()?)
            } else {
                None
            },
            scratch: Scratch::new(),
        };
        for (index, kind) in kinds.iter().enumerate() {
            let front = (*kind == Kind::Fronted).then(|| disks.new_front(index, None));
            let proxy = match kind {
                Kind::Fronted => front.as_ref().map(|front| Proxy::to(front.port)),
                Kind::Local => None,
                Kind::S3 => disks.store.as_ref().map(|store| Proxy::to(store.port)),
                Kind::Ssh => disks.sshd.as_ref().map(|sshd| Proxy::to(sshd.port)),
            };
            let port = proxy.as_ref().map_or(0, |proxy| proxy.port);
            let directory = disks.directory(index).display().to_string();
            disks.addresses.push(match kind {
                Kind::Local => directory,
                Kind::S3 | Kind::Fronted => s3_address(&disks.prefix(index), port),
                Kind::Ssh => format!("ssh://127.0.0.1:{port}{directory}"),
            });
            disks.proxies.push(proxy);
            disks.fronts.push(front);
        }
        Some(disks)
    }

    /// A machine that has not made the pool yet.
    pub fn pool(&self) -> Pool {
        let config = self.sshd.as_ref().map(Sshd::client_config);
        let config = config.as_deref().unwrap_or(Path::new("/dev/null"));
        with_keys(Pool::on(&self.addresses))
            .env("QCFS_SSH", format!("ssh -F '{}'", config.display()))
            .env("QCFS_REMOTE_PATH", format!("'{QCFS}'"))
    }

    /// Another machine, which has only the addresses.
    pub fn visitor(&self) -> Pool {
        let mut pool = self.pool();
        pool.create = false;
        std::fs::create_dir(&pool.mnt).unwrap();
        pool
    }

    pub fn directory(&self, index: usize) -> PathBuf {
        self.scratch.path().join(format!("d{index}"))
    }

    fn prefix(&self, index: usize) -> String {
        let name = self.scratch.path().file_name().unwrap();
        format!("{}/d{index}", name.display())
    }

    pub fn proxy(&self, index: usize) -> &Proxy {
        self.proxies[index].as_ref().expect("a local disk")
    }

    pub fn new_front(&self, index: usize, tls: Option<rustls::ServerConfig>) -> Front {
        Front::new(self.store.clone().unwrap(), self.prefix(index), tls)
    }

    pub fn front(&self, index: usize) -> &Front {
        self.fronts[index].as_ref().expect("a disk with no front")
    }

    /// What one store holds.
    pub fn stored_bytes(&self, index: usize) -> usize {
        let store = self.store.as_ref().unwrap();
        store.sizes(&self.prefix(index)).iter().sum()
    }

    /// Makes a disk unreachable.
    pub fn stop(&self, index: usize) {
        let directory = self.directory(index);
        match &self.proxies[index] {
            Some(proxy) => proxy.stop(),
            None => std::fs::rename(&directory, directory.with_extension("away")).unwrap(),
        }
    }

    pub fn start(&self, index: usize) {
        let directory = self.directory(index);
        match &self.proxies[index] {
            Some(proxy) => proxy.start(),
            None => std::fs::rename(directory.with_extension("away"), &directory).unwrap(),
        }
    }

    /// Deletes all that a disk holds.
    pub fn wipe(&self, index: usize) {
        let directory = self.directory(index);
        match self.store.as_ref().filter(|_| self.kinds[index].is_store()) {
            Some(store) => store.remove(&self.prefix(index)),
            None => wait_until("the disk is removed", || {
                std::fs::remove_dir_all(&directory).is_ok()
            }),
        }
    }

    /// How many objects the stores hold.
    pub fn objects(&self) -> usize {
        let stores = (0..self.kinds.len()).filter(|&index| self.kinds[index].is_store());
        stores
            .map(|index| {
                self.store
                    .as_ref()
                    .unwrap()
                    .sizes(&self.prefix(index))
                    .len()
            })
            .sum()
    }

    /// What has passed to and from all the disks since the last call.
    pub fn traffic(&self) -> Traffic {
        let mut total = Traffic::default();
        for traffic in self.proxies.iter().flatten().map(Proxy::take) {
            total.sent_bytes += traffic.sent_bytes;
            total.received_bytes += traffic.received_bytes;
            total.requests.extend(traffic.requests);
        }
        total
    }
}
