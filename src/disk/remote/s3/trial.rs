//! Trying each kind of request that a disk will need, before anything depends on it.

use std::sync::Arc;

use super::store::Store;
use crate::disk::rules::JOURNAL;
use crate::disk::{Buffer, DiskError, Result};

const NAME: &str = "trial";
const CONTENT: &[u8] = b"qcfs tries what this store can do";
const PART: std::ops::Range<usize> = 5..10;

pub async fn try_every_operation(home: &Store) -> Result<()> {
    // The journal's next lap deletes what an interrupted trial leaves.
    let store = home.under(JOURNAL);
    // First, so that a key that may not delete leaves nothing behind.
    store.delete([NAME]).await?;
    store.put(NAME, &Arc::new(Buffer::copy_of(CONTENT))).await?;
    let seen = read_back(&store).await;
    seen.and(store.delete([NAME]).await)?;
    match store.get(NAME, 0, 1).await {
        Err(DiskError::NotFound) => Ok(()),
        Ok(_) => Err(misbehaves("still has an object that it has deleted")),
        Err(error) => Err(error),
    }
}

async fn read_back(store: &Store) -> Result<()> {
    match store.get(NAME, PART.start as u64, PART.len()).await {
        Ok((bytes, _)) if *bytes == CONTENT[PART] => {}
        Ok(_) => return Err(misbehaves("gives the wrong bytes for a part of an object")),
        Err(DiskError::NotFound) => {
            return Err(misbehaves("lacks an object that it has just taken"));
        }
        Err(error) => return Err(error),
    }
    let entries = store.list("").await?;
    let is_listed =
        (entries.iter()).any(|it| it.name == NAME && it.len == Some(CONTENT.len() as u64));
    is_listed
        .then_some(())
        .ok_or_else(|| misbehaves("does not list an object that it has just taken"))
}

fn misbehaves(how: &str) -> DiskError {
    DiskError::Failed(format!("the store, or a cache before it, {how}"))
}
