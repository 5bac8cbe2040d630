//! The pool that a command works on: through its daemon, or opened by the command itself.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};

use super::exit::Exit;
use super::output::{note, shown};
use super::progress::Bar;
use super::secret::KeyArgs;
use super::values::{self, OrOff};
use super::{open, status};
use crate::control::handle_locked;
use crate::control::{Connection, Handler, Phase, Report, Request, Response, mounts};
use crate::disk::Address;
use crate::fs::{self, Fs};
use crate::pool::status::{Progress, State, Status};
use crate::pool::{self, Refusal};
use crate::pool::{Key, Pool};

pub const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct TargetArg {
    /// The mount point, or disks of the pool
    #[arg(value_name = "TARGET", required = true, value_parser = values::address())]
    pub places: Vec<Address>,
    #[command(flatten)]
    pub key: KeyArgs,
}

/// What a command does with a pool that is not mounted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It writes nothing, and needs no key.
    Inspect,
    Read,
    /// It needs no key.
    Upkeep,
    Change,
}

impl Purpose {
    pub fn change_unless(is_dry: bool) -> Self {
        if is_dry { Self::Read } else { Self::Change }
    }
}

#[derive(clap::Args)]
pub struct RateArg {
    /// Read at most SIZE per second while this command runs (50M, 50MiB, off)
    #[arg(long, value_name = "SIZE", value_parser = values::rate)]
    rate: Option<OrOff<u64>>,
}

pub struct Target {
    /// The disks that were named. Empty if a mount point was.
    pub disks: Vec<Address>,
    route: Route,
}

/// How requests get to the pool.
enum Route {
    Daemon(Connection),
    Local(LocalPool),
}

/// A pool that this process has opened.
struct LocalPool {
    pool: Arc<Pool>,
    /// `None` while the pool is locked.
    handler: Option<Handler>,
    is_open: bool,
}

/// The daemon that `places` lead to, if they are a mount point or disks of a mounted pool.
pub fn daemon(places: &[Address]) -> anyhow::Result<Option<Connection>> {
    if let Some(mount) = mount_at(places)? {
        return daemon_at(&mount).map(Some);
    }
    match open::daemon_of(places, &pool::Options::default()) {
        Ok(daemon) => Ok(daemon.filter(|daemon| daemon.identity.phase == Phase::Mounted)),
        Err(Refusal::NoPool(_)) => Err(no_pool(places)),
        Err(refusal) => Err(refusal.into()),
    }
}

pub fn daemon_at(mount: &mounts::Mount) -> anyhow::Result<Connection> {
    let name = shown(&mount.point);
    match Connection::to_mount(mount)? {
        Some(daemon) => Ok(daemon),
        None if mount.is_dead() => Err(Refusal::Unavailable(format!(
            "the daemon of {name} has died; mount the pool again with `qcfs mount`"
        )))?,
        None => {
            bail!("cannot reach the daemon of {name}; run the command in its network namespace")
        }
    }
}

pub fn require_mount(name: &Address) -> anyhow::Result<mounts::Mount> {
    mount_at(std::slice::from_ref(name))?.with_context(|| {
        format!("no pool is mounted at {name}; `findmnt -t fuse.qcfs` lists the mount points")
    })
}

fn mount_at(places: &[Address]) -> anyhow::Result<Option<mounts::Mount>> {
    match places {
        [place] => Ok(place.path().map(mounts::at).transpose()?.flatten()),
        _ => Ok(None),
    }
}

fn no_pool(places: &[Address]) -> anyhow::Error {
    let names: Vec<_> = places.iter().map(Address::to_string).collect();
    let around = |place: &Address| mounts::around(place.path()?).ok()?;
    let advice = match places.iter().find_map(around) {
        Some(mount) => format!("give the mount point {} alone", shown(&mount.point)),
        None => "give a mount point of qcfs, or disks of a pool".into(),
    };
    anyhow!("no pool is at {}; {advice}", names.join(", "))
}

impl Target {
    pub fn open(target: &TargetArg, purpose: Purpose) -> anyhow::Result<Self> {
        Self::open_with(target, purpose, true)
    }

    /// A pool that is not mounted then reaps and compacts nothing, as those go by counts that may be wrong.
    pub fn open_at_rest(target: &TargetArg, purpose: Purpose) -> anyhow::Result<Self> {
        Self::open_with(target, purpose, false)
    }

    fn open_with(
        TargetArg { places, key }: &TargetArg,
        purpose: Purpose,
        reclaims: bool,
    ) -> anyhow::Result<Self> {
        let disks = match mount_at(places)? {
            Some(_) => Vec::new(),
            None => places.to_vec(),
        };
        let route = match daemon(places)? {
            Some(daemon) => Route::Daemon(daemon),
            None => Route::Local(LocalPool::open(places, key, purpose, reclaims)?),
        };
        Ok(Self { disks, route })
    }

    pub fn ask(&mut self, request: Request) -> anyhow::Result<Response> {
        match &mut self.route {
            Route::Local(local) => match &local.handler {
                Some(handler) => Ok(handler.handle(request)?),
                None => Ok(handle_locked(&local.pool, request)?),
            },
            Route::Daemon(daemon) => daemon.ask(request)?.context(
                "the pool was unmounted meanwhile; mount it again, and see in `qcfs status` what is left to do",
            ),
        }
    }

    pub fn report(&mut self, probe: bool) -> anyhow::Result<Report> {
        match self.ask(Request::Status { probe })? {
            Response::Status(report) => Ok(*report),
            _ => bail!("the daemon sent no status; if qcfs was upgraded, mount the pool again"),
        }
    }

    /// Applies `--rate` for as long as the command runs.
    pub fn limit(&mut self, argument: &RateArg) -> anyhow::Result<()> {
        if let Some(OrOff(bytes_per_second)) = argument.rate {
            self.ask(Request::Limit { bytes_per_second })?;
        }
        Ok(())
    }

    /// Shows the progress of some work until there is none, and returns the status at that point.
    pub fn follow(
        &mut self,
        work: &'static str,
        progress: impl Fn(&Status) -> Option<Progress>,
    ) -> anyhow::Result<Status> {
        let mut bar = Bar::new(work);
        let mut warned = Vec::new();
        loop {
            let report = self.report(false)?;
            let Some(now) = progress(&report.status) else {
                return Ok(report.status);
            };
            if report.status.state == State::Unavailable {
                let text = format!("the {work} cannot go on\n{}", status::text(&report, false));
                return Err(Refusal::Unavailable(text).into());
            }
            if report
                .status
                .encryption
                .as_ref()
                .is_some_and(|it| it.locked)
                && report
                    .status
                    .warnings
                    .iter()
                    .any(|it| it.contains("waiting for the key"))
            {
                bail!("the rest of the {work} takes the key; it goes on when the pool is mounted");
            }
            for warning in report
                .status
                .warnings
                .iter()
                .filter(|&w| !warned.contains(w))
            {
                bar.interrupt(|| note(warning));
            }
            warned = report.status.warnings;
            bar.show(now);
            std::thread::sleep(POLL);
        }
    }

    /// Waits for a reshape or a replacement, and makes its end durable.
    pub fn follow_reshape(&mut self, work: &'static str) -> anyhow::Result<Status> {
        let status = self.follow(work, |status| status.reshape)?;
        self.ask(Request::Commit)?;
        Ok(status)
    }

    /// Lets go of the pool, and shows its status unless all is well.
    pub fn conclude(mut self) -> anyhow::Result<Exit> {
        let report = self.report(true)?;
        self.close()?;
        let exit = Exit::of_report(&report);
        if exit != Exit::Fine {
            status::print(&report)?;
        }
        Ok(exit)
    }

    pub fn close(mut self) -> Result<(), Refusal> {
        match &mut self.route {
            Route::Local(local) => local.close(),
            Route::Daemon(_) => Ok(()),
        }
    }
}

impl LocalPool {
    fn open(
        disks: &[Address],
        key: &KeyArgs,
        purpose: Purpose,
        reclaims: bool,
    ) -> anyhow::Result<Self> {
        let options = pool::Options {
            read_only: matches!(purpose, Purpose::Inspect | Purpose::Read),
            key: if matches!(purpose, Purpose::Inspect | Purpose::Upkeep) {
                Key::Unneeded
            } else {
                Key::Needed
            },
            scrub_interval: None,
            ..pool::Options::default()
        };
        let pool = key
            .read()?
            .open(&options, |options| open::when_free(disks, options))?;
        let fs = (!pool.is_locked())
            .then(|| Fs::on(pool.clone(), fs::Options::default()))
            .transpose()?;
        let local = Self {
            pool,
            handler: fs.clone().map(|fs| Handler::new(fs, None)),
            is_open: true,
        };
        fs.map_or_else(
            || local.pool.start(),
            |fs| {
                if reclaims {
                    fs.start()
                } else {
                    fs.start_at_rest()
                }
            },
        )
        .context("cannot start threads")?;
        Ok(local)
    }

    fn close(&mut self) -> Result<(), Refusal> {
        match std::mem::take(&mut self.is_open) {
            true => Ok(self
                .handler
                .as_ref()
                .map_or_else(|| self.pool.close_locked(), |it| it.fs.close())?),
            false => Ok(()),
        }
    }
}

impl Drop for LocalPool {
    /// Only after another error, which is the one to report.
    fn drop(&mut self) {
        let _ = self.close();
    }
}
