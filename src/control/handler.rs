//! Carries out requests, in the daemon and in a command that opened the pool itself.

use std::sync::Arc;

use super::SnapshotRequest;
use super::damage::DamagedFileNames;
use super::mounts::Mount;
use super::{Report, Request, Response};
use crate::disk::Address;
use crate::fs::Fs;
use crate::pool::Change;
use crate::pool::Refusal;
use crate::pool::{self, Pool};

pub struct Handler {
    pub fs: Arc<Fs>,
    mount: Option<Mount>,
    damage: Arc<DamagedFileNames>,
}

impl Handler {
    pub fn new(fs: Arc<Fs>, mount: Option<Mount>) -> Self {
        let damage = Arc::default();
        Self { fs, mount, damage }
    }

    pub fn handle(&self, request: Request) -> Result<Response, Refusal> {
        let pool = self.fs.pool();
        match request {
            Request::Status { probe } => return Ok(Response::Status(self.report(probe).into())),
            Request::Repair { disks } => {
                self.check_new_disks(&disks)?;
                pool.request_repair(&disks)?;
            }
            Request::Scrub => pool.request_scrub()?,
            Request::Limit { bytes_per_second } => pool.set_background_rate(bytes_per_second),
            Request::Replace { old, new } => {
                self.check_new_disks([&new])?;
                pool.replace(&old, &new)?;
            }
            Request::Reshape {
                spec,
                add,
                remove,
                dry_run,
            } => {
                return self.handle(Request::Restripe(Change::to(
                    spec.as_deref(),
                    &add,
                    &remove,
                    dry_run,
                )));
            }
            Request::Restripe(change) => {
                self.check_new_disks(&change.add)?;
                return Ok(Response::Shape(pool.reshape(&change)?));
            }
            Request::Set(new) => {
                if !new.limits.is_empty() {
                    pool.set_limits(&new.limits)?;
                }
                new.keep
                    .into_iter()
                    .try_for_each(|it| self.fs.set_keep(it))?;
                new.compression
                    .into_iter()
                    .try_for_each(|it| pool.set_compression(it))?;
                self.fs.commit_settings()?;
            }
            Request::Snapshot(SnapshotRequest::Create(name)) => self.fs.create_snapshot(&name)?,
            Request::Snapshot(SnapshotRequest::Delete(name)) => self.fs.delete_snapshot(&name)?,
            Request::Snapshot(SnapshotRequest::List) => {
                return Ok(Response::Snapshots(self.fs.list_snapshots()?));
            }
            Request::Snapshot(SnapshotRequest::Diff { old, new, resume }) => {
                return Ok(Response::Differences(self.fs.diff(
                    &old,
                    new.as_deref(),
                    &resume,
                )?));
            }
            Request::Check { fix } => self.fs.start_check(fix)?,
            Request::CheckState => return Ok(Response::Checking(self.fs.checking())),
            Request::AddKey(new) => {
                pool.add_key(&new)?;
                self.fs.commit_settings()?;
            }
            Request::RemoveKey(number) => {
                pool.remove_key(number)?;
                self.fs.commit_settings()?;
            }
            Request::AddSpare(disk) => {
                self.check_new_disks([&disk])?;
                pool.add_spare(&disk)?;
            }
            Request::RemoveSpare(disk) => pool.remove_spare(&disk)?,
            Request::Commit => self.fs.commit()?,
            Request::Upgrade => self.fs.upgrade()?,
        }
        Ok(Response::Done)
    }

    pub fn report(&self, probe: bool) -> Report {
        if probe {
            self.fs.pool().refresh();
        }
        let names = self.damage.names(&self.fs);
        let mut status = self.fs.pool().status();
        if self.fs.is_read_only() {
            (status.read_only).get_or_insert_with(|| "it was remounted read-only".into());
        }
        status.warnings.extend(
            self.fs
                .snapshot_warnings()
                .into_iter()
                .chain(self.fs.check_warning()),
        );
        let unnamed_damage = names.is_none();
        status.damaged_files = names.unwrap_or_default();
        // Damage that nothing refers to any more is no loss.
        if !unnamed_damage && status.damaged_files.is_empty() && !status.metadata_lost {
            status.scrub.lost_bytes = 0;
        }
        let point = self.mount.as_ref().map(|mount| mount.point.clone());
        Report {
            status,
            unnamed_damage,
            mount_point: point.map(|point| Address::of_path(point).to_string()),
        }
    }

    /// Checks places that are to become disks.
    fn check_new_disks<'a>(
        &self,
        disks: impl IntoIterator<Item = &'a Address>,
    ) -> Result<(), Refusal> {
        let points = self.mount.as_ref().map(Mount::points).transpose();
        let points = points.map_err(|error| Refusal::Other(error.to_string()))?;
        let points: Vec<_> = points.into_iter().flatten().map(Address::of_path).collect();
        disks.into_iter().try_for_each(|disk| {
            points
                .iter()
                .try_for_each(|point| check_disjoint(disk, point))
        })
    }
}

/// Carries out a request on an encrypted pool that is open without its key.
pub fn handle_locked(pool: &Pool, request: Request) -> Result<Response, Refusal> {
    match request {
        Request::Status { probe } => {
            if probe {
                pool.refresh();
            }
            return Ok(Response::Status(locked_report(pool).into()));
        }
        Request::Repair { disks } => pool.request_repair(&disks)?,
        Request::Scrub => pool.request_scrub()?,
        Request::Limit { bytes_per_second } => pool.set_background_rate(bytes_per_second),
        Request::Replace { old, new } => pool.replace(&old, &new)?,
        Request::AddSpare(disk) => pool.add_spare(&disk)?,
        Request::RemoveSpare(disk) => pool.remove_spare(&disk)?,
        Request::Commit => pool.commit_locked(false)?,
        _ => return Err(pool::Error::Locked.into()),
    }
    Ok(Response::Done)
}

/// A pool that stored itself in itself would deadlock, and a mount point in a disk hides its files.
pub fn check_disjoint(disk: &Address, mount_point: &Address) -> Result<(), Refusal> {
    let cause = if disk == mount_point {
        format!("{disk} is both a disk and the mount point")
    } else if mount_point.contains(disk) {
        format!("the disk {disk} is inside the mount point {mount_point}")
    } else if disk.contains(mount_point) {
        format!("the mount point {mount_point} is inside the disk {disk}")
    } else {
        return Ok(());
    };
    Err(Refusal::Other(format!(
        "{cause}; choose places that are outside each other"
    )))
}

pub fn locked_report(pool: &Pool) -> Report {
    Report {
        status: pool.status(),
        unnamed_damage: pool.is_damaged(),
        mount_point: None,
    }
}
