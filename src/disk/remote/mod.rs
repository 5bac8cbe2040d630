//! Disks on other machines.

mod child;
pub(super) mod foreign;
mod s3;
mod ssh;
mod url;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Access, Disk, DiskError, Result, Site, Survey};
pub use s3::remember_directory;
#[cfg(any(test, fuzzing))]
pub use ssh::fuzz;
pub use ssh::serve;
use url::Url;

/// Checks a URL and gives its one spelling.
pub fn normalise(url: &str) -> io::Result<String> {
    let url = Url::parse(url).map_err(|reason| io::Error::new(io::ErrorKind::InvalidInput, reason));
    Ok(url?.to_string())
}

/// Whether `inner` is the place that `outer` names, or lies inside it.
pub fn contains(outer: &str, inner: &str) -> bool {
    match (Url::parse(outer), Url::parse(inner)) {
        (Ok(outer), Ok(inner)) => outer.contains(&inner),
        _ => outer == inner,
    }
}

/// A site that keeps trying a busy store for nearly as long as its caller waits.
pub fn site(url: &str, deadline: Duration) -> Arc<dyn Site> {
    match Url::parse(url) {
        Ok(Url::S3(url)) => Arc::new(s3::S3Site::new(
            url,
            s3::Environment::of_process(),
            deadline,
        )),
        Ok(Url::Ssh(url)) => Arc::new(ssh::SshSite::new(url)),
        Err(reason) => Arc::new(Unusable(DiskError::Failed(reason))),
    }
}

/// An address that leads nowhere, as one recorded by a later release might.
struct Unusable(DiskError);

impl Site for Unusable {
    fn survey(&self) -> Result<Survey> {
        Err(self.0.clone())
    }

    fn create(&self, _home: &str) -> Result<()> {
        Err(self.0.clone())
    }

    fn open(&self, _home: &str, _access: &Access) -> Result<Arc<dyn Disk>> {
        Err(self.0.clone())
    }

    fn erase(&self, _home: &str) -> Result<()> {
        Err(self.0.clone())
    }
}
