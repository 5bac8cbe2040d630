//! The file that `redb` believes it has: the pool's pages as of the last root, under those that
//! have been written since. Nothing is durable until the pool commits them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use parking_lot::Mutex;
use redb::BackendError;

use crate::pool::{Error, PAGE_BYTES, Page, Pages, Pool, Result};

type Bytes = [u8; PAGE_BYTES];

pub struct PageFile {
    pool: Arc<Pool>,
    space: u8,
    state: Mutex<State>,
    /// The pool's pages may no longer be the ones that this file had.
    is_retired: AtomicBool,
}

struct State {
    len: u64,
    /// `None` for zeros.
    staged: BTreeMap<u64, Option<Arc<Bytes>>>,
}

impl PageFile {
    pub fn new(pool: &Arc<Pool>, space: u8, len: u64) -> Arc<Self> {
        let state = Mutex::new(State {
            len,
            staged: BTreeMap::new(),
        });
        Arc::new(Self {
            pool: pool.clone(),
            space,
            state,
            is_retired: AtomicBool::new(false),
        })
    }

    pub fn len(&self) -> u64 {
        self.state.lock().len
    }

    pub fn add_staged_to(&self, pages: &mut Pages) {
        pages.extend(
            self.state
                .lock()
                .staged
                .iter()
                .map(|(&number, bytes)| (self.page(number), bytes.clone())),
        );
    }

    /// Comes after the commit that holds them.
    pub fn forget_staged(&self) {
        self.state.lock().staged.clear();
    }

    pub fn retire(&self) {
        self.is_retired.store(true, Ordering::SeqCst);
    }

    fn page(&self, number: u64) -> Page {
        Page {
            space: self.space,
            number,
        }
    }

    fn check_in_use(&self) -> Result<()> {
        if self.is_retired.load(Ordering::SeqCst) {
            Err(Error::Moved)
        } else {
            Ok(())
        }
    }

    fn read_page(&self, number: u64, out: &mut Bytes) -> Result<()> {
        self.check_in_use()?;
        let staged = self.state.lock().staged.get(&number).cloned();
        match staged {
            Some(Some(bytes)) => *out = *bytes,
            Some(None) => out.fill(0),
            None => self.pool.read_page(self.page(number), out)?,
        }
        self.check_in_use()
    }

    fn read(&self, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        let mut page = [0; PAGE_BYTES];
        while !out.is_empty() {
            let (part, within) = (offset / PAGE_BYTES as u64, offset as usize % PAGE_BYTES);
            self.read_page(part, &mut page)?;
            let len = out.len().min(PAGE_BYTES - within);
            out[..len].copy_from_slice(&page[within..][..len]);
            (offset, out) = (offset + len as u64, &mut out[len..]);
        }
        Ok(())
    }

    fn write(&self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        self.check_in_use()?;
        while !bytes.is_empty() {
            let (number, within) = (offset / PAGE_BYTES as u64, offset as usize % PAGE_BYTES);
            let (mut page, len) = ([0; PAGE_BYTES], bytes.len().min(PAGE_BYTES - within));
            if len < PAGE_BYTES {
                self.read_page(number, &mut page)?;
            }
            page[within..][..len].copy_from_slice(&bytes[..len]);
            let page = (page != [0; PAGE_BYTES]).then(|| Arc::new(page));
            self.state.lock().staged.insert(number, page);
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.check_in_use()?;
        let first = len.div_ceil(PAGE_BYTES as u64);
        let dropped = if len < self.len() {
            self.pool.stored_pages(self.page(first), usize::MAX)?
        } else {
            Vec::new()
        };
        let mut state = self.state.lock();
        state.len = len;
        state
            .staged
            .range_mut(first..)
            .for_each(|(_, bytes)| *bytes = None);
        state
            .staged
            .extend(dropped.into_iter().map(|page| (page.number, None)));
        Ok(())
    }
}

pub struct Backend(pub Arc<PageFile>);

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page space {}", self.0.space)
    }
}

fn to_io_result(outcome: Result<()>) -> std::result::Result<(), BackendError> {
    Ok(outcome.map_err(io::Error::other)?)
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.0.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        to_io_result(self.0.read(offset, out))
    }

    fn set_len(&self, len: u64) -> std::result::Result<(), BackendError> {
        to_io_result(self.0.set_len(len))
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::result::Result<(), BackendError> {
        to_io_result(self.0.write(offset, data))
    }
}
