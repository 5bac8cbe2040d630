//! A disk that is a prefix in an S3 bucket.

mod disk;
mod error;
mod lock;
mod reserve;
mod retry;
mod settings;
mod store;
#[cfg(test)]
mod tests;
mod trial;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::url::S3Url;
use crate::disk::holder::Holder;
use crate::disk::{Access, Disk, DiskError, Result, Site, Survey, rules};
use crate::text::printable;
use lock::Lock;
use reserve::Reserve;
use retry::wait;
use settings::Settings;
pub use settings::{Environment, remember_directory};
use store::Store;

/// Bounds the requests that a survey of other people's folders costs.
const MOST_PROBED: usize = 4;

pub struct S3Site {
    url: S3Url,
    environment: Environment,
    deadline: Duration,
    holder: Holder,
    /// Made again after a failure, which picks up a key that was renewed in its profile.
    store: Mutex<Option<Store>>,
    /// The last that the settings gave, and whether it was for want of any other.
    endpoint: Mutex<Option<(String, bool)>>,
}

impl S3Site {
    pub fn new(url: S3Url, environment: Environment, deadline: Duration) -> Self {
        Self {
            url,
            environment,
            deadline,
            holder: Holder::this_process(),
            store: Mutex::default(),
            endpoint: Mutex::default(),
        }
    }

    fn connect(&self) -> Result<Store> {
        let settings = Settings::read(&self.url, &self.environment)?;
        let mut endpoint = self.endpoint.lock();
        // A file that has gone, perhaps with the filesystem that held it, is no reason to try Amazon.
        if let Some((earlier, false)) = &*endpoint
            && settings.is_default
        {
            return Err(DiskError::Failed(format!(
                "the AWS files no longer name the endpoint {earlier}; put it back"
            )));
        }
        *endpoint = Some((settings.endpoint, settings.is_default));
        drop(endpoint);
        Store::new(settings.builder, &self.url.prefix, self.deadline)
    }

    fn with_store<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let known = self.store.lock().clone();
        let store = known.map_or_else(|| self.connect(), Ok)?;
        let outcome = work(&store);
        *self.store.lock() = outcome.is_ok().then_some(store);
        outcome
    }

    fn run<T>(&self, requests: impl AsyncFnOnce(&Store) -> Result<T>) -> Result<T> {
        self.with_store(|store| wait(requests(store)))
    }
}

impl Site for S3Site {
    fn survey(&self) -> Result<Survey> {
        self.run(async |store| {
            let mut names = Vec::new();
            for entry in store.list("").await? {
                // A store with real directories lists one for a while after it is emptied.
                let may_be_home = entry.len.is_none() && rules::is_part(&entry.name);
                if names.len() >= MOST_PROBED
                    || !may_be_home
                    || !store.under(&entry.name).is_empty().await?
                {
                    names.push(printable(entry.name.as_bytes()));
                }
            }
            Ok(Survey {
                entries: Some(names),
                ..Survey::default()
            })
        })
    }

    fn create(&self, home: &str) -> Result<()> {
        let home = rules::part(home)?;
        self.run(async |store| {
            let home = store.under(home);
            trial::try_every_operation(&home).await?;
            Lock::create(&home, &self.holder).await
        })
    }

    fn open(&self, home: &str, access: &Access) -> Result<Arc<dyn Disk>> {
        let home = rules::part(home)?;
        self.with_store(|store| {
            let home = store.under(home);
            let writer = match *access {
                Access::Read if wait(lock::home_exists(&home))? => None,
                Access::Read => return Err(DiskError::Gone),
                Access::Write { session, takeover } => {
                    let reserve = Reserve::open(&home)?;
                    let take = || wait(Lock::take(&home, &self.holder, session, takeover));
                    Some((reserve.backing(0, take)?, reserve))
                }
            };
            Ok(Arc::new(disk::S3Disk::new(home, writer)) as Arc<dyn Disk>)
        })
    }

    fn erase(&self, home: &str) -> Result<()> {
        let home = rules::part(home)?;
        self.run(async |store| store.under(home).clear().await)
    }

    fn endpoint(&self) -> Option<String> {
        Some(self.endpoint.lock().as_ref()?.0.clone())
    }
}
