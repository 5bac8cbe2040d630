//! `qcfs init`

use std::path::Path;

use super::exit::Exit;
use super::output::say;
use super::output::size;
use super::secret::{Given, KeyArgs};
use super::{status, values};
use crate::code::Spec;
use crate::code::{Code, capacity};
use crate::disk::Address;
use crate::pool::status::Status;
use crate::pool::{Blueprint, Options, Pool, Refusal};
use crate::pool::{Compression, Key};
use crate::pool::{Limit, USUAL_WIDTH, Wish};

/// Make a pool
///
/// Each DISK is a directory, best on a drive of its own, or an s3:// or ssh:// URL. It must be
/// empty or missing. Nothing is changed unless all of them will do.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs init /mnt/d{0..5}/pool                  Any 3 of 6 disks may be lost
  qcfs init --parity 2 /mnt/*/pool             Disks of any sizes; any 2 may be lost")]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// Where the pool is stored
    #[arg(value_name = "DISK", required = true, value_parser = values::address())]
    disks: Vec<Address>,
}

/// What is chosen when a pool is made, here or by `qcfs mount --create`.
#[derive(clap::Args)]
pub struct Flags {
    /// The erasure code; `qcfs codes` lists them. A pool that exists must have it [default: qc-msr on an
    /// even number of disks up to 18, and otherwise rs]
    #[arg(long, value_name = "SPEC")]
    pub code: Option<Spec>,
    /// How many disks may be lost. Disks of any sizes are then filled, and each stripe takes the code with the cheapest repair
    #[arg(long, value_name = "R", conflicts_with = "code")]
    pub parity: Option<usize>,
    /// The most disks that one stripe takes [default: 16 with --parity, and otherwise all]
    #[arg(long, value_name = "W")]
    pub width: Option<usize>,
    /// The most that a disk may take, such as /mnt/d0/pool=2T. May be repeated
    #[arg(long = "limit", value_name = "DISK=SIZE", value_parser = values::limit())]
    limits: Vec<Limit>,
    /// How to compress: off, lz4 or zstd [default: lz4]
    #[arg(long, value_name = "HOW", value_parser = values::compression)]
    compress: Option<Compression>,
    /// Encrypt the pool. That cannot be changed later
    #[arg(long)]
    encrypt: bool,
    /// The format version. Format 1 is for tests of what the first release wrote
    #[arg(long, hide = true, value_parser = clap::value_parser!(u32).range(1..=2))]
    format: Option<u32>,
    #[command(flatten)]
    pub key: KeyArgs,
}

impl Flags {
    fn blueprint(&self, key: &mut Given) -> Result<Blueprint, Refusal> {
        if key.is_some() && !self.encrypt {
            return Err(Refusal::Other(
                "a key was given without --encrypt; add that, or leave the key out".into(),
            ));
        }
        Ok(Blueprint {
            first_key: self.encrypt.then(|| key.new_key(None)).transpose()?,
            compression: self.compress,
            wish: Wish {
                spec: self.code.as_ref().map(Spec::to_string),
                parity: self.parity,
                width: self.width,
            },
            limits: self.limits.clone(),
            is_v1: self.format == Some(1),
        })
    }

    /// What a pool that exists must be opened with.
    pub fn expected_key(&self) -> Key {
        if self.encrypt {
            Key::Expected
        } else {
            Key::Needed
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    format(
        &args.disks,
        &args.flags,
        &mut args.flags.key.read()?,
        &Options::default(),
    )?;
    let status = Pool::inspect(&args.disks, Options::default())?;
    say(format_args!(
        "Made pool {} with {}.",
        status.pool,
        status::stripes_text(&status)
    ))?;
    remark_on_mix(&args.disks)
        .map(String::from)
        .into_iter()
        .chain(remark_on_waste(&status))
        .try_for_each(say)?;
    if status.encryption.is_some() {
        say(
            "It is encrypted. Without a key nothing can be read, so keep a copy of yours elsewhere.",
        )?;
    }
    Ok(Exit::Fine)
}

/// What to tell someone who puts local and remote disks in one pool.
pub fn remark_on_mix(disks: &[Address]) -> Option<&'static str> {
    let local = disks.iter().filter(|disk| disk.path().is_some()).count();
    (0 < local && local < disks.len()).then_some(
        "The pool mixes local and remote disks. Every write goes to all of them, so the slowest sets the speed of writes.",
    )
}

/// What to tell someone whose new pool has a fixed code that cannot use a fifth of its disks.
pub fn remark_on_waste(status: &Status) -> Option<String> {
    let sizes: Vec<u64> = status
        .disks
        .iter()
        .map(|it| it.free_bytes)
        .collect::<Option<_>>()?;
    let code = Code::build(&status.code.spec.parse().ok()?, status.code.n).ok()?;
    let (fixed, parity) = (capacity::with_code(&sizes, &code), code.n() - code.k());
    let is_wasteful =
        fixed.unused_bytes > sizes.iter().fold(0, |a: u64, &b| a.saturating_add(b)) / 5;
    let flexible =
        capacity::with_parity(&sizes, parity, sizes.len().min(USUAL_WIDTH.max(code.n())));
    (is_wasteful && status.settings.parity.is_none()).then(|| format!(
        "The disks differ in size, so {} leaves {} of them unused and holds {}. With --parity {parity} they would hold {}; `qcfs reshape --parity {parity}` changes to that.",
        status.code.spec, size(fixed.unused_bytes), size(fixed.data_bytes), size(flexible.data_bytes)))
}

/// Makes a pool, or else takes back the directories that it made for one.
pub fn format(
    disks: &[Address],
    flags: &Flags,
    key: &mut Given,
    options: &Options,
) -> Result<(), Refusal> {
    let directories = disks
        .iter()
        .filter_map(Address::path)
        .flat_map(Path::ancestors);
    let mut missing: Vec<_> = directories.filter(|path| !path.exists()).collect();
    missing.sort();
    Pool::format(disks, &flags.blueprint(key)?, options).inspect_err(|_| {
        for directory in missing.iter().rev() {
            let _ = std::fs::remove_dir(directory);
        }
    })
}
