//! The objects under one prefix of a bucket, however the store departs from Amazon's behaviour.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    Error, GetOptions, GetResult, ListResult, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion,
};

use super::error::{self, Failure, Operation, Retry};
use super::retry::persist;
use crate::disk::{Buffer, DiskError, Entry, MAX_OBJECT_BYTES, Result};

/// How many requests one call may have under way.
pub const AT_ONCE: usize = 16;
/// The most that S3 deletes in one request.
const BATCH: usize = 1000;

type Attempt<T> = std::result::Result<T, Failure>;

#[derive(Clone)]
pub struct Store {
    bucket: Arc<Bucket>,
    prefix: Path,
}

struct Bucket {
    client: AmazonS3,
    /// The same, but it deletes with `DeleteObjects`.
    batch_client: AmazonS3,
    deadline: Duration,
    /// What the store has been found to do: the first of [`GUARDS`] that works, and two lacks.
    guard: AtomicUsize,
    ignores_ranges: AtomicBool,
    refuses_batches: AtomicBool,
}

/// How a write says which version it replaces.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Guard {
    Quoted,
    /// Some stores compare an ETag without taking off its quotes.
    Bare,
    Unguarded,
}

const GUARDS: [Guard; 3] = [Guard::Quoted, Guard::Bare, Guard::Unguarded];

/// An object's ETag, if the store gives one.
pub type Version = Option<String>;

struct Shared(Arc<Buffer>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Guard {
    fn mode(self, old: &Option<Version>) -> PutMode {
        let e_tag = match (self, old) {
            (Self::Unguarded, _) | (_, Some(None)) => return PutMode::Overwrite,
            (_, None) => return PutMode::Create,
            (Self::Quoted, Some(Some(tag))) => tag,
            (Self::Bare, Some(Some(tag))) => tag.trim_start_matches("W/").trim_matches('"'),
        };
        PutMode::Update(UpdateVersion {
            e_tag: Some(e_tag.into()),
            version: None,
        })
    }
}

impl Store {
    pub fn new(builder: AmazonS3Builder, prefix: &[String], deadline: Duration) -> Result<Self> {
        let unusable = |error| DiskError::Failed(error::innermost(&error));
        let client = builder.clone().with_disable_bulk_delete(true).build();
        let client = client.map_err(unusable)?;
        let builder = builder.with_credentials(client.credentials().clone());
        let bucket = Bucket {
            client,
            batch_client: builder.build().map_err(unusable)?,
            deadline,
            guard: AtomicUsize::new(0),
            ignores_ranges: AtomicBool::new(false),
            refuses_batches: AtomicBool::new(false),
        };
        Ok(Self {
            bucket: Arc::new(bucket),
            prefix: Path::parse(prefix.join("/")).map_err(|error| unusable(error.into()))?,
        })
    }

    pub fn under(&self, name: &str) -> Self {
        Self {
            bucket: self.bucket.clone(),
            prefix: self.path(name),
        }
    }

    fn path(&self, name: &str) -> Path {
        let name = Path::from(name);
        self.prefix.parts().chain(name.parts()).collect()
    }

    async fn send<T>(
        &self,
        operation: Operation,
        request: impl AsyncFn(&AmazonS3) -> object_store::Result<T>,
    ) -> Attempt<T> {
        let attempt = async || {
            let outcome = request(&self.bucket.client).await;
            outcome.map_err(|error| Failure::of(operation, &error))
        };
        persist(self.bucket.deadline, attempt).await
    }

    async fn put_as(&self, name: &str, bytes: &Bytes, mode: PutMode) -> Attempt<()> {
        let path = self.path(name);
        let put = async |client: &AmazonS3| {
            (client.put_opts(&path, bytes.clone().into(), mode.clone().into())).await
        };
        self.send(Operation::Put, put).await.map(drop)
    }

    pub async fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        let bytes = Bytes::from_owner(Shared(bytes.clone()));
        Ok(self.put_as(name, &bytes, PutMode::Overwrite).await?)
    }

    /// Writes an object unless it has changed from `old`, where the store can tell. Only reading
    /// it back shows who won: a write that was retried may be refused because it succeeded.
    ///
    /// A store that refuses though the object has not changed does not understand the condition, so
    /// the next way to put it is tried.
    pub async fn replace(&self, name: &str, old: Option<Version>, bytes: Vec<u8>) -> Result<()> {
        let bytes = Bytes::from(bytes);
        let known = self.bucket.guard.load(Relaxed);
        for (index, guard) in GUARDS.into_iter().enumerate().skip(known) {
            let failure = match self.put_as(name, &bytes, guard.mode(&old)).await {
                Ok(()) => {
                    // A store that lacks `If-None-Match` may still have `If-Match`.
                    if old.is_some() {
                        self.bucket.guard.fetch_max(index, Relaxed);
                    }
                    break;
                }
                Err(failure) => failure,
            };
            let is_about_guard = matches!(failure.status, Some(304 | 400 | 404 | 409 | 412 | 501))
                && failure.retry == Retry::Never
                && failure.error != DiskError::Full;
            if guard == Guard::Unguarded || !is_about_guard {
                return Err(failure.error);
            }
            let now = match self.get(name, 0, 1).await {
                Err(DiskError::NotFound) => None,
                read => Some(read?.1),
            };
            if now != old {
                break;
            }
        }
        Ok(())
    }

    /// Reads the part of a range that the object has.
    pub async fn get(&self, name: &str, offset: u64, len: usize) -> Result<(Buffer, Version)> {
        let path = self.path(name);
        let start = offset.min(MAX_OBJECT_BYTES as u64);
        let wanted = start..start + len.min(MAX_OBJECT_BYTES) as u64;
        let attempt = async || self.get_once(&path, wanted.clone()).await;
        Ok(persist(self.bucket.deadline, attempt).await?)
    }

    async fn get_once(&self, path: &Path, wanted: Range<u64>) -> Attempt<(Buffer, Version)> {
        let Bucket {
            client,
            ignores_ranges,
            ..
        } = &*self.bucket;
        let failed = |error| Failure::of(Operation::Get, &error);
        let asked = wanted.start..wanted.end.max(wanted.start + 1);
        if !ignores_ranges.load(Relaxed) {
            let options = GetOptions::new().with_range(Some(asked.clone()));
            match client.get_opts(path, options).await {
                Ok(reply) => return read_part(reply, wanted).await,
                Err(error) if error::is_whole_object(&error) => {}
                // Stores differ in how they refuse a range that starts past the end.
                Err(error @ Error::Generic { .. }) => {
                    let failure = failed(error);
                    if failure.retry == Retry::Never
                        && let Ok(object) = client.head(path).await
                        && object.size <= wanted.start
                    {
                        return Ok((Buffer::default(), object.e_tag));
                    }
                    return Err(failure);
                }
                Err(error) => return Err(failed(error)),
            }
        }
        let reply = client.get(path).await.map_err(failed)?;
        // Any store may answer so for a range that covers the object, or that misses it.
        let size = reply.meta.size;
        let was_a_part = asked.start < size && (asked.start > 0 || asked.end < size);
        if was_a_part && !ignores_ranges.swap(true, Relaxed) {
            tracing::warn!(
                "the store of {path} ignores ranges, so reads fetch more than they need"
            );
        }
        read_part(reply, wanted).await
    }

    /// Calls `visit` with each page of a listing, for as long as it returns true.
    async fn pages(
        &self,
        directory: &Path,
        mut options: PaginatedListOptions,
        mut visit: impl AsyncFnMut(ListResult) -> Result<bool>,
    ) -> Result<()> {
        let prefix = (!directory.as_ref().is_empty()).then(|| format!("{directory}/"));
        loop {
            let list = async |client: &AmazonS3| {
                client
                    .list_paginated(prefix.as_deref(), options.clone())
                    .await
            };
            let page = self.send(Operation::List, list).await?;
            options.page_token = page.page_token.filter(|token| !token.is_empty());
            if !visit(page.result).await? || options.page_token.is_none() {
                return Ok(());
            }
        }
    }

    pub async fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        let (path, mut entries) = (self.path(directory), Vec::new());
        let options = PaginatedListOptions {
            delimiter: Some("/".into()),
            ..PaginatedListOptions::default()
        };
        let visit = async |page: ListResult| {
            let objects = page.objects.iter().map(|o| (&o.location, Some(o.size)));
            let directories = page.common_prefixes.iter().map(|prefix| (prefix, None));
            // A web console marks a folder with an empty object of the folder's own name.
            let inside = objects
                .chain(directories)
                .filter(|(child, _)| **child != path);
            entries.extend(inside.map(|(child, len)| Entry {
                name: child.filename().unwrap_or_default().into(),
                len,
            }));
            Ok(true)
        };
        self.pages(&path, options, visit).await?;
        // A directory may come again on the next page.
        entries.sort_by(|a, b| (&a.name, a.len).cmp(&(&b.name, b.len)));
        entries.dedup_by(|a, b| (&a.name, a.len) == (&b.name, b.len));
        Ok(entries)
    }

    pub async fn is_empty(&self) -> Result<bool> {
        let options = PaginatedListOptions {
            max_keys: Some(8),
            ..PaginatedListOptions::default()
        };
        let mut is_empty = true;
        let visit = async |page: ListResult| {
            // Some stores list a directory that they keep as an empty object.
            is_empty = page.objects.iter().all(|object| object.size == 0);
            Ok(is_empty)
        };
        self.pages(&self.prefix, options, visit).await?;
        Ok(is_empty)
    }

    pub async fn delete(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        let paths = names.into_iter().map(|name| self.path(name.as_ref()));
        self.delete_paths(paths.collect()).await
    }

    async fn delete_paths(&self, paths: Vec<Path>) -> Result<()> {
        for batch in paths.chunks(BATCH) {
            let is_tried = batch.len() > 1 && !self.bucket.refuses_batches.load(Relaxed);
            // A batch is tried once, since a store that takes none may say so with any error.
            let once = async || Ok(self.delete_batch(batch).await);
            let outcome = match is_tried {
                true => Some(persist(self.bucket.deadline, once).await?),
                false => None,
            };
            let was_refused = match outcome {
                Some(Ok(())) => continue,
                Some(Err(failure)) => failure.status.is_some() && failure.retry == Retry::Never,
                None => false,
            };
            // Each object's own reply tells what is wrong, if anything is.
            let singles = stream::iter(batch).map(Ok);
            (singles.try_for_each_concurrent(AT_ONCE, |path| self.delete_one(path))).await?;
            self.bucket.refuses_batches.fetch_or(was_refused, Relaxed);
        }
        Ok(())
    }

    async fn delete_batch(&self, paths: &[Path]) -> Attempt<()> {
        let paths = stream::iter(paths.to_vec()).map(Ok).boxed();
        let deleted = self.bucket.batch_client.delete_stream(paths);
        // `object_store` panics if the reply names a key that was not in the request.
        match AssertUnwindSafe(deleted.try_collect::<Vec<_>>())
            .catch_unwind()
            .await
        {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(Failure::of(Operation::Delete, &error)),
            Err(_) => Err(Failure::new(DiskError::NotFound, Retry::Never)),
        }
    }

    async fn delete_one(&self, path: &Path) -> Result<()> {
        let delete = async |client: &AmazonS3| client.delete(path).await;
        match self
            .send(Operation::Delete, delete)
            .await
            .map_err(DiskError::from)
        {
            Err(DiskError::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    pub async fn clear(&self) -> Result<()> {
        let visit = async |page: ListResult| {
            let paths = page.objects.into_iter().map(|object| object.location);
            self.delete_paths(paths.collect()).await.map(|()| true)
        };
        self.pages(&self.prefix, PaginatedListOptions::default(), visit)
            .await
    }
}

/// Takes the bytes that are wanted from a reply, which may hold others before and after them.
async fn read_part(reply: GetResult, wanted: Range<u64>) -> Attempt<(Buffer, Version)> {
    let version = reply.meta.e_tag.clone();
    let len = wanted.end.min(reply.range.end).saturating_sub(wanted.start);
    let mut to_skip = wanted.start.saturating_sub(reply.range.start) as usize;
    // Only a connection whose reply was read to its end can be used again.
    let has_more = reply.range.end > wanted.end;
    let mut bytes = Buffer::dirty(len as usize);
    let (mut chunks, mut filled) = (reply.into_stream(), 0);
    while !(has_more && filled == bytes.len())
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|error| Failure::of(Operation::Get, &error))?;
        let skipped = to_skip.min(chunk.len());
        to_skip -= skipped;
        let count = (chunk.len() - skipped).min(bytes.len() - filled);
        bytes[filled..][..count].copy_from_slice(&chunk[skipped..][..count]);
        filled += count;
    }
    if filled < bytes.len() {
        let error = DiskError::Failed("the store's reply was cut short".into());
        return Err(Failure::new(error, Retry::Briefly));
    }
    Ok((bytes, version))
}
