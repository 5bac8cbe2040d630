//! Operations by path. Each is one transaction, so a crash leaves the state before it or after it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use libc::{S_IFDIR, S_IFIFO, S_IFREG};

use super::{Model, SUPERUSER, State};
use crate::fs::{Allocate, Change, Fs, InodeNumber, New, Rename, Result, SetXattr};

#[derive(Clone, Debug)]
pub enum Operation {
    Create {
        path: PathBuf,
        mode: u32,
    },
    Symlink {
        path: PathBuf,
        target: Vec<u8>,
    },
    Link {
        from: PathBuf,
        to: PathBuf,
    },
    Remove {
        path: PathBuf,
        directory: bool,
    },
    Rename {
        from: PathBuf,
        to: PathBuf,
        how: Rename,
    },
    Write {
        path: PathBuf,
        offset: usize,
        len: usize,
        seed: u64,
    },
    Copy {
        from: (PathBuf, usize),
        to: (PathBuf, usize),
        len: usize,
    },
    Truncate {
        path: PathBuf,
        size: usize,
    },
    Allocate {
        path: PathBuf,
        offset: usize,
        len: usize,
        how: Allocate,
    },
    SetOwnerAndMode {
        path: PathBuf,
        uid: u32,
        mode: u32,
    },
    /// Removes the attribute if there is no value.
    Xattr {
        path: PathBuf,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
}

/// The bytes that a write carries. None is zero, so that none passes for a hole. With half of the seeds that are
/// drawn at random, and with no small one, most of them compress.
pub fn contents(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    if seed >> 63 == 1 {
        (0..len)
            .filter(|at| at % 100_000 < 70_000 && at % 64 > 8)
            .for_each(|at| bytes[at] = bytes[at - 1]);
    }
    bytes
}

/// Chooses mostly what the model has, so that most operations succeed.
struct Chooser<'a> {
    rng: &'a mut Rng,
    model: &'a Model,
    max_bytes: usize,
}

impl Chooser<'_> {
    fn existing(&mut self, wanted: fn(&State) -> bool) -> Option<PathBuf> {
        let paths: Vec<_> = self.model.paths(wanted).collect();
        self.rng.choice(paths).cloned()
    }

    /// A name that may or may not exist, in a directory that does.
    fn name(&mut self) -> PathBuf {
        let parent = self
            .existing(State::is_directory)
            .filter(|_| self.rng.bool());
        parent
            .unwrap_or("/".into())
            .join(self.rng.char('a'..='f').to_string())
    }

    fn any(&mut self) -> PathBuf {
        self.existing(|_| true)
            .filter(|_| self.rng.u8(..10) > 0)
            .unwrap_or_else(|| self.name())
    }

    /// Favours the first files, so that they gather many extents.
    fn file(&mut self) -> PathBuf {
        let first = self
            .model
            .paths(State::is_file)
            .next()
            .filter(|_| self.rng.bool())
            .cloned();
        first
            .or_else(|| self.existing(State::is_file))
            .unwrap_or_else(|| self.name())
    }

    /// Often round, so that ranges meet exactly.
    fn offset(&mut self) -> usize {
        match self.rng.u8(..8) {
            0 => 0,
            1..4 => self.rng.usize(..16) * (self.max_bytes / 16),
            _ => self.rng.usize(..self.max_bytes),
        }
    }

    fn len(&mut self) -> usize {
        (self.offset() >> self.rng.u32(..8)).max(1)
    }

    fn rename(&mut self) -> Rename {
        match self.rng.u8(..8) {
            0 | 1 => Rename::Exchange,
            choice => Rename::Move {
                replace: choice != 2,
                whiteout: choice == 3,
            },
        }
    }

    fn bytes(&mut self) -> Vec<u8> {
        contents(self.rng.u64(..), self.rng.usize(1..40))
    }

    fn operation(&mut self) -> Operation {
        match self.rng.u8(..100) {
            0..12 => {
                let kind =
                    [S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFIFO][self.rng.usize(..6)];
                Operation::Create {
                    path: self.name(),
                    mode: kind | 0o750,
                }
            }
            12 => Operation::Symlink {
                path: self.name(),
                target: self.bytes(),
            },
            13..16 => Operation::Link {
                from: self.any(),
                to: self.name(),
            },
            16..27 => Operation::Remove {
                path: self.any(),
                directory: self.rng.u8(..3) == 0,
            },
            27..36 => Operation::Rename {
                from: self.any(),
                to: self.name(),
                how: self.rename(),
            },
            36..78 => Operation::Write {
                path: self.file(),
                offset: self.offset(),
                len: self.len(),
                seed: self.rng.u64(..),
            },
            78..81 => Operation::Copy {
                from: (self.file(), self.offset()),
                to: (self.file(), self.offset()),
                len: self.len().min(1 << 20),
            },
            81..86 => Operation::Truncate {
                path: self.file(),
                size: self.offset(),
            },
            86..91 => Operation::Allocate {
                path: self.file(),
                offset: self.offset(),
                len: self.offset().max(1),
                how: {
                    let zero = self.rng.u8(..4) > 0;
                    Allocate {
                        zero,
                        claim: !zero,
                        extend: self.rng.bool(),
                    }
                },
            },
            91..94 => Operation::SetOwnerAndMode {
                path: self.any(),
                uid: self.rng.u32(..3),
                mode: self.rng.u32(..0o1000),
            },
            _ => Operation::Xattr {
                path: self.any(),
                name: format!("user.{}", self.rng.u8(..3)).into(),
                value: (self.rng.u8(..3) > 0).then(|| self.bytes()),
            },
        }
    }
}

impl Operation {
    /// No offset and no length is larger than `max_bytes`.
    pub fn random(rng: &mut Rng, model: &Model, max_bytes: usize) -> Self {
        Chooser {
            rng,
            model,
            max_bytes,
        }
        .operation()
    }

    pub fn run(&self, fs: &Fs) -> Result<()> {
        self.clone().run_or_shorten(fs)
    }

    /// A write or a copy that a full pool takes only in part is cut down to that part.
    pub fn run_or_shorten(&mut self, fs: &Fs) -> Result<()> {
        let ino = |path: &Path| fs.resolve(path).map(|(_, node)| node.ino);
        let whole = self.clone();
        let mut shorten = |done: usize| {
            if let Self::Write { len, .. } | Self::Copy { len, .. } = self {
                *len = done;
            }
        };
        let create = |path, new| {
            let (parent, name) = split(fs, path)?;
            fs.create(&SUPERUSER, parent, name, &new).map(drop)
        };
        let set = |path, change| fs.set_attributes(&SUPERUSER, ino(path)?, &change).map(drop);
        match &whole {
            Self::Create { path, mode } => create(
                path,
                New {
                    mode: *mode,
                    ..New::default()
                },
            ),
            Self::Symlink { path, target } => create(path, New::symlink(target)),
            Self::Link { from, to } => {
                let (parent, name) = split(fs, to)?;
                fs.link(ino(from)?, parent, name).map(drop)
            }
            Self::Remove { path, directory } => match split(fs, path)? {
                (parent, name) if *directory => fs.remove_directory(parent, name),
                (parent, name) => fs.unlink(parent, name),
            },
            Self::Rename { from, to, how } => {
                fs.rename(&SUPERUSER, split(fs, from)?, split(fs, to)?, *how)
            }
            Self::Write {
                path,
                offset,
                len,
                seed,
            } => fs
                .write(ino(path)?, *offset as u64, &contents(*seed, *len), None)
                .map(shorten),
            Self::Copy { from, to, len } => fs
                .copy(
                    (ino(&from.0)?, from.1 as u64),
                    (ino(&to.0)?, to.1 as u64),
                    *len as u64,
                )
                .map(|done| shorten(done as usize)),
            Self::Truncate { path, size } => set(
                path,
                Change {
                    size: Some(*size as u64),
                    ..Change::default()
                },
            ),
            Self::Allocate {
                path,
                offset,
                len,
                how,
            } => fs.allocate(ino(path)?, *offset as u64, *len as u64, *how),
            Self::SetOwnerAndMode { path, uid, mode } => set(
                path,
                Change {
                    uid: Some(*uid),
                    mode: Some(*mode),
                    ..Change::default()
                },
            ),
            Self::Xattr { path, name, value } => match value {
                Some(value) => fs.set_xattr(&SUPERUSER, ino(path)?, name, value, SetXattr::Either),
                None => fs.remove_xattr(ino(path)?, name),
            },
        }
    }
}

fn split<'a>(fs: &Fs, path: &'a Path) -> Result<(InodeNumber, &'a [u8])> {
    let (_, parent) = fs.resolve(path.parent().unwrap())?;
    Ok((parent.ino, path.file_name().unwrap().as_bytes()))
}
