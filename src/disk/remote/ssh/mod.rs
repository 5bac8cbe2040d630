//! A disk that is a directory on another host, reached through `ssh` and `qcfs serve`.

#[cfg(test)]
mod compatibility;
mod connection;
mod disk;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod process;
mod server;
#[cfg(test)]
mod tests;
mod wire;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::child::cannot_run;
use super::url::SshUrl;
use crate::disk::holder::Holder;
use crate::disk::{Access, Disk, DiskError, Result, Site, Survey};
use crate::text::printable;
use connection::{Connection, PATIENCE};
pub use server::serve;
use wire::{Reply, Request, SiteCall};

pub struct SshSite {
    path: String,
    holder: Holder,
    connect: Box<dyn Fn() -> io::Result<Connection> + Send + Sync>,
    connection: Mutex<Option<Arc<Connection>>>,
}

impl SshSite {
    pub fn new(url: SshUrl) -> Self {
        Self {
            path: format!("/{}", url.path.join("/")),
            holder: Holder::this_process(),
            connect: Box::new(move || process::connect(&url)),
            connection: Mutex::default(),
        }
    }

    fn connection(&self) -> Result<Arc<Connection>> {
        let mut slot = self.connection.lock();
        if let Some(alive) = slot.as_ref().filter(|connection| connection.is_alive()) {
            return Ok(alive.clone());
        }
        let new = (self.connect)().map_err(|error| cannot_run("ssh", error))?;
        Ok(slot.insert(Arc::new(new)).clone())
    }

    fn request(&self, call: SiteCall) -> Request {
        let path = self.path.clone();
        Request::Site { path, call }
    }

    fn ask(&self, call: SiteCall) -> Result<Reply> {
        Ok((self
            .connection()?
            .call(self.request(call), None, PATIENCE)?)
        .0)
    }

    fn order(&self, call: SiteCall) -> Result<()> {
        match self.ask(call)? {
            Reply::Done => Ok(()),
            _ => Err(unexpected()),
        }
    }
}

impl Site for SshSite {
    fn survey(&self) -> Result<Survey> {
        let Reply::Survey(mut survey) = self.ask(SiteCall::Survey)? else {
            return Err(unexpected());
        };
        for name in survey.entries.iter_mut().flatten() {
            *name = printable(name.as_bytes());
        }
        Ok(survey)
    }

    fn create(&self, home: &str) -> Result<()> {
        self.order(SiteCall::Create(home.into()))
    }

    fn open(&self, home: &str, access: &Access) -> Result<Arc<dyn Disk>> {
        let call = SiteCall::Open(home.into(), access.clone(), self.holder.clone());
        let connection = self.connection()?;
        let extensions = connection.post(wire::EXTENSIONS, None)?;
        let (reply, _) = connection.call(self.request(call), None, PATIENCE)?;
        match (reply, access) {
            (Reply::Opened(handle), _) => {
                let extensions = connection.wait(&extensions, PATIENCE);
                let extensions = extensions.map(|(_, words)| words).unwrap_or_default();
                Ok(Arc::new(disk::SshDisk::new(
                    connection,
                    handle,
                    &extensions,
                )))
            }
            (Reply::Held(holder), &Access::Write { session, takeover }) => {
                if takeover || !holder.is_dead() {
                    return Err(DiskError::Busy(holder.to_string()));
                }
                let takeover = true;
                self.open(home, &Access::Write { session, takeover })
            }
            _ => Err(unexpected()),
        }
    }

    fn erase(&self, home: &str) -> Result<()> {
        self.order(SiteCall::Erase(home.into()))
    }
}

fn unexpected() -> DiskError {
    DiskError::Failed("the far end gave a reply that does not fit the request".into())
}
