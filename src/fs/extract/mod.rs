//! Copying a tree out of a pool without a mount.

mod destination;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::walk::Step;
use super::{Error, Fs, InodeNumber, Node, Seek};
use crate::text::printable;
use destination::Destination;

const CHUNK_BYTES: u64 = 1 << 20;
/// A chunk that cannot be read is tried again in blocks, so that only the damage is lost.
const BLOCK_BYTES: u64 = 4096;

/// What an extraction did.
#[derive(Debug, Default)]
pub struct Report {
    /// Names of every kind, directories too.
    pub files: u64,
    pub bytes: u64,
    /// What the pool could not give. A file's unreadable ranges are left as holes.
    pub unreadable: Vec<Problem>,
    /// What the destination would not take: a name that exists, an owner, a device node.
    pub not_restored: Vec<Problem>,
}

#[derive(Debug)]
pub struct Problem {
    /// In the pool. Print it through `text::printable`.
    pub path: PathBuf,
    pub reason: String,
}

impl Problem {
    fn new(path: &Path, reason: impl ToString) -> Self {
        Self {
            path: path.to_owned(),
            reason: reason.to_string(),
        }
    }
}

/// Copies `from`, a path in the tree with this root, into the directory `to`, which is made if it is missing. The
/// root's entries go straight into `to`, and anything else goes there under its own name.
/// A directory that is there already is added to, and nothing else that is there is touched.
pub fn extract(
    fs: &Fs,
    root: InodeNumber,
    from: &Path,
    to: &Path,
    progress: &mut dyn FnMut(u64, u64),
) -> io::Result<Report> {
    let start_walk = || {
        fs.walk(root, from)
            .map_err(|error| explain(from, "in the pool", error.into()))
    };
    let total_bytes = total_bytes(start_walk()?);
    let mut extraction = Extraction {
        fs,
        destination: Destination::open(to)
            .map_err(|error| explain(to, "as the destination", error))?,
        first_names: HashMap::new(),
        buffer: vec![0; CHUNK_BYTES as usize],
        report: Report::default(),
        progress: &mut |done_bytes| progress(done_bytes, total_bytes),
    };
    (extraction.progress)(0);
    let mut walk = start_walk()?;
    while let Some((path, step)) = walk.next() {
        match step {
            Step::Unreadable(error) => extraction.unreadable(&path, error),
            Step::Visit(node) | Step::Leave(node) if node.ino == root => {}
            Step::Visit(node) => {
                if let Err(error) = extraction.visit(&path, &node) {
                    extraction
                        .report
                        .not_restored
                        .push(Problem::new(&path, error));
                    if node.inode.is_directory() {
                        walk.skip_directory();
                    }
                }
            }
            // Last, as filling a directory changes its times, and its mode may forbid filling it.
            Step::Leave(node) => {
                if let Some(made) = extraction.destination.leave() {
                    extraction.restore_attributes(&path, &node, &made);
                }
            }
        }
    }
    extraction.destination.sync()?;
    Ok(extraction.report)
}

fn explain(path: &Path, role: &str, error: io::Error) -> io::Error {
    let path = printable(path.as_os_str().as_encoded_bytes());
    io::Error::new(error.kind(), format!("cannot open {path} {role}: {error}"))
}

fn total_bytes(walk: impl Iterator<Item = (PathBuf, Step)>) -> u64 {
    let mut linked = std::collections::HashSet::new();
    walk.fold(0, |total, (_, step)| match step {
        Step::Visit(Node { ino, inode })
            if inode.data_bytes > 0 && (inode.links == 1 || linked.insert(ino)) =>
        {
            total.saturating_add(inode.data_bytes)
        }
        _ => total,
    })
}

struct Extraction<'a> {
    fs: &'a Fs,
    destination: Destination,
    /// Where each inode that has several names was put, below the destination.
    first_names: HashMap<InodeNumber, PathBuf>,
    buffer: Vec<u8>,
    report: Report,
    progress: &'a mut dyn FnMut(u64),
}

impl Extraction<'_> {
    fn unreadable(&mut self, path: &Path, reason: impl ToString) {
        self.report.unreadable.push(Problem::new(path, reason));
    }

    fn visit(&mut self, path: &Path, node: &Node) -> io::Result<()> {
        let name = path.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
        if node.inode.is_directory() {
            self.destination.enter(name)?;
        } else if let Some(first) = self.first_names.get(&node.ino) {
            if let Err(error) = self.destination.link(first, name) {
                self.copy(path, name, node)?;
                let reason = format!("copied, as it could not be linked: {error}");
                self.report.not_restored.push(Problem::new(path, reason));
            }
        } else if self.copy(path, name, node)? && node.inode.links > 1 {
            self.first_names
                .insert(node.ino, self.destination.path_of(name));
        }
        self.report.files += 1;
        Ok(())
    }

    /// False if there was nothing to make it from.
    fn copy(&mut self, path: &Path, name: &OsStr, node: &Node) -> io::Result<bool> {
        let made = match node.inode.kind() {
            FileType::RegularFile => {
                let file = self.destination.file(name)?;
                self.copy_contents(path, node, &file)?;
                file.into()
            }
            FileType::Symlink => match self.fs.read_link(node.ino) {
                Ok(target) => self.destination.symlink(name, &target)?,
                Err(error) => {
                    self.unreadable(path, error);
                    return Ok(false);
                }
            },
            kind => self.destination.special(name, kind, node.inode.rdev)?,
        };
        self.restore_attributes(path, node, &made);
        Ok(true)
    }

    fn copy_contents(&mut self, path: &Path, node: &Node, file: &File) -> io::Result<()> {
        let mut lost = Vec::new();
        let mut reached = 0;
        while reached < node.inode.size {
            let data = (self.fs.seek(node.ino, reached, Seek::Data))
                .and_then(|start| Ok(start..self.fs.seek(node.ino, start, Seek::Hole)?));
            match data {
                Ok(data) => {
                    reached = data.end;
                    self.copy_range(node.ino, file, data, CHUNK_BYTES, &mut lost)?;
                }
                Err(Error::Refused(_)) => break,
                Err(error) => {
                    lost.push((reached..node.inode.size, error));
                    break;
                }
            }
        }
        for (range, error) in lost {
            self.unreadable(
                path,
                format!("bytes {} to {}: {error}", range.start, range.end - 1),
            );
        }
        file.set_len(node.inode.size)
    }

    fn copy_range(
        &mut self,
        ino: InodeNumber,
        file: &File,
        range: Range<u64>,
        step_bytes: u64,
        lost: &mut Vec<(Range<u64>, Error)>,
    ) -> io::Result<()> {
        for start in range.clone().step_by(step_bytes as usize) {
            let end = range.end.min(start + step_bytes);
            let bytes = &mut self.buffer[..(end - start) as usize];
            match self.fs.read(ino, start, bytes) {
                Ok(len) => {
                    file.write_all_at(&bytes[..len], start)?;
                    self.report.bytes += len as u64;
                    (self.progress)(self.report.bytes);
                }
                Err(_) if step_bytes > BLOCK_BYTES => {
                    self.copy_range(ino, file, start..end, BLOCK_BYTES, lost)?
                }
                Err(error) => match lost.last_mut() {
                    Some((last, _)) if last.end == start => last.end = end,
                    _ => lost.push((start..end, error)),
                },
            }
        }
        Ok(())
    }

    fn restore_attributes(&mut self, path: &Path, node: &Node, made: &OwnedFd) {
        let xattrs = self.fs.xattrs(node.ino).unwrap_or_else(|error| {
            self.unreadable(path, format!("its extended attributes: {error}"));
            Vec::new()
        });
        let failures = destination::restore_attributes(made, &node.inode, &xattrs);
        self.report
            .not_restored
            .extend(failures.iter().map(|reason| Problem::new(path, reason)));
    }
}
