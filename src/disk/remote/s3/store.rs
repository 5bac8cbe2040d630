//! The objects under one prefix of a bucket. Paging and retries are `object_store`'s.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::runtime::Runtime;

use super::error::{self, explain};
use crate::disk::{Buffer, DiskError, Entry, MAX_OBJECT_BYTES, Result};

/// How many requests one call may have under way.
pub const AT_ONCE: usize = 16;

/// Runs requests from one of the pool's threads.
pub fn wait<T>(requests: impl Future<Output = Result<T>>) -> Result<T> {
    static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads(cores.min(4)).thread_name("s3");
        Ok(builder.enable_all().build()?)
    });
    RUNTIME.as_ref().map_err(Clone::clone)?.block_on(requests)
}

#[derive(Clone)]
pub struct Store {
    client: AmazonS3,
    prefix: Path,
}

/// An object's ETag, if the store gives one.
pub type Version = Option<String>;

struct Shared(Arc<Buffer>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Store {
    pub fn new(builder: AmazonS3Builder, prefix: &[String]) -> Result<Self> {
        Ok(Self {
            client: builder.build().map_err(explain)?,
            prefix: Path::parse(prefix.join("/")).map_err(|error| explain(error.into()))?,
        })
    }

    pub fn under(&self, name: &str) -> Self {
        Self {
            client: self.client.clone(),
            prefix: self.path(name),
        }
    }

    fn path(&self, name: &str) -> Path {
        let name = Path::from(name);
        self.prefix.parts().chain(name.parts()).collect()
    }

    pub async fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        let payload = Bytes::from_owner(Shared(bytes.clone())).into();
        let outcome = self.client.put(&self.path(name), payload).await;
        outcome.map(drop).map_err(explain)
    }

    /// Writes an object unless it has changed from `old`, where the store can tell. Only reading
    /// it back shows who won: a write that was retried may be refused because it succeeded.
    pub async fn replace(&self, name: &str, old: Option<Version>, bytes: Vec<u8>) -> Result<()> {
        let mode = match old {
            None => PutMode::Create,
            Some(None) => PutMode::Overwrite,
            Some(e_tag) => PutMode::Update(UpdateVersion {
                e_tag,
                version: None,
            }),
        };
        let (path, payload) = (self.path(name), Bytes::from(bytes));
        let put = |mode: PutMode| {
            self.client
                .put_opts(&path, payload.clone().into(), mode.into())
        };
        match put(mode).await {
            Ok(_) | Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => Ok(()),
            Err(error) if error::is_unsupported(&error) => {
                put(PutMode::Overwrite).await.map(drop).map_err(explain)
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// Reads the part of a range that the object has.
    pub async fn get(&self, name: &str, offset: u64, len: usize) -> Result<(Buffer, Version)> {
        let path = self.path(name);
        let len = len.min(MAX_OBJECT_BYTES);
        let start = offset.min(MAX_OBJECT_BYTES as u64);
        let options = GetOptions::new().with_range(Some(start..start + len.max(1) as u64));
        let reply = match self.client.get_opts(&path, options).await {
            Ok(reply) => reply,
            // Stores differ in how they refuse a range that starts past the end.
            Err(error @ Error::Generic { .. }) if error::transport(&error).is_none() => {
                return match self.client.head(&path).await {
                    Ok(object) if object.size <= start => Ok((Buffer::default(), object.e_tag)),
                    _ => Err(explain(error)),
                };
            }
            Err(error) => return Err(explain(error)),
        };
        let version = reply.meta.e_tag.clone();
        let mut bytes =
            Buffer::dirty((reply.range.end - reply.range.start).min(len as u64) as usize);
        let (mut chunks, mut filled) = (reply.into_stream(), 0);
        while let Some(chunk) = chunks.try_next().await.map_err(explain)? {
            let count = chunk.len().min(bytes.len() - filled);
            bytes[filled..filled + count].copy_from_slice(&chunk[..count]);
            filled += count;
        }
        if filled < bytes.len() {
            return Err(DiskError::Failed("the store's reply was cut short".into()));
        }
        Ok((bytes, version))
    }

    pub async fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        let path = self.path(directory);
        let listing = self.client.list_with_delimiter(Some(&path)).await;
        let listing = listing.map_err(explain)?;
        let objects = listing.objects.iter().map(|o| (&o.location, Some(o.size)));
        let directories = listing.common_prefixes.iter().map(|prefix| (prefix, None));
        // A web console marks a folder with an empty object of the folder's own name.
        let inside = objects
            .chain(directories)
            .filter(|(child, _)| **child != path);
        let entry = |(child, len): (&Path, _)| Entry {
            name: child.filename().unwrap_or_default().into(),
            len,
        };
        Ok(inside.map(entry).collect())
    }

    pub async fn is_empty(&self) -> Result<bool> {
        let mut options = PaginatedListOptions {
            max_keys: Some(8),
            ..PaginatedListOptions::default()
        };
        let prefix = format!("{}/", self.prefix);
        loop {
            let page = self.client.list_paginated(Some(&prefix), options.clone());
            let page = page.await.map_err(explain)?;
            // Some stores list a directory that they keep as an empty object.
            if page.result.objects.iter().any(|object| object.size > 0) {
                return Ok(false);
            }
            options.page_token = page.page_token;
            if options.page_token.is_none() {
                return Ok(true);
            }
        }
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        self.delete_path(self.path(name)).await
    }

    async fn delete_path(&self, path: Path) -> Result<()> {
        match self.client.delete(&path).await.map_err(explain) {
            Err(DiskError::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    pub async fn delete_each(&self, entries: Vec<Entry>) -> Result<()> {
        let paths = stream::iter(entries).map(|entry| Ok(self.path(&entry.name)));
        (paths.try_for_each_concurrent(AT_ONCE, |path| self.delete_path(path))).await
    }

    pub async fn clear(&self) -> Result<()> {
        let objects = self.client.list(Some(&self.prefix)).map_err(explain);
        (objects.try_for_each_concurrent(AT_ONCE, |object| self.delete_path(object.location))).await
    }
}
