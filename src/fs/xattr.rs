//! Extended attributes.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::error::require;
use super::typed::TypedTxn;
use super::{Caller, Fs, InodeNumber, Node, Result};
use crate::meta::keys::Key;
use crate::meta::records::MAX_NAME_BYTES;
use crate::meta::{Need, Txn};
use crate::pool;

/// The kernel's limit, on one value and on the list of names.
const MAX_BYTES: usize = 64 << 10;
/// On all the values of one inode.
const MAX_TOTAL_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetXattr {
    Either,
    Create,
    Replace,
}

impl Fs {
    pub fn xattr(&self, ino: InodeNumber, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let value = self.view(|txn| txn.get(&Key::Xattr(ino, name).encode()))?;
        Ok(value.ok_or(Errno::NODATA)?)
    }

    /// Names and values, in the order of the names.
    pub fn xattrs(&self, ino: InodeNumber) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let found = self.view(|txn| txn.scan_kind(Key::Xattr(ino, b""), MAX_BYTES))?;
        let named = found
            .into_iter()
            .map(|(key, value)| match Key::decode(&key)? {
                Key::Xattr(_, name) => Ok((name.to_vec(), value)),
                _ => Err(pool::Error::BAD_RECORD.into()),
            });
        named.collect()
    }

    /// The names that this user may see, each followed by a zero byte.
    pub fn list_xattrs(&self, ino: InodeNumber, uid: u32) -> Result<Vec<u8>> {
        let names = self.xattrs(ino)?.into_iter().map(|(name, _)| name);
        let visible = names.filter(|name| uid == 0 || !name.starts_with(b"trusted."));
        Ok(visible
            .flat_map(|name| name.into_iter().chain([0]))
            .collect())
    }

    pub fn set_xattr(
        &self,
        caller: &Caller<'_>,
        ino: InodeNumber,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        check_name(name)?;
        require(value.len() <= MAX_BYTES, Errno::TOOBIG)?;
        self.change(Need::Space(0), |txn| {
            let mut node = txn.node(ino)?;
            let exists = get(txn, &node, name)?.is_some();
            require(!exists || how != SetXattr::Create, Errno::EXIST)?;
            require(exists || how != SetXattr::Replace, Errno::NODATA)?;
            if name == acl::DEFAULT {
                require(node.inode.is_directory(), Errno::ACCESS)?;
                Acl::parse(value)?;
            }
            if name == acl::ACCESS {
                set_access_acl(txn, &mut node, &Acl::parse(value)?)?;
                caller.limit_setgid(&mut node.inode);
            } else {
                put(txn, &mut node, name, Some(value))?;
            }
            node.inode.changed = txn.now();
            Ok(txn.save(&node)?)
        })
    }

    pub fn remove_xattr(&self, ino: InodeNumber, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(Need::Nothing, |txn| {
            let mut node = txn.node(ino)?;
            let existed = put(txn, &mut node, name, None)?;
            require(existed || is_acl(name), Errno::NODATA)?;
            node.inode.changed = txn.now();
            Ok(txn.save(&node)?)
        })
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME_BYTES, Errno::RANGE)?;
    let namespaces = [&b"user."[..], b"trusted.", b"security."];
    match namespaces
        .iter()
        .find_map(|prefix| name.strip_prefix(*prefix))
    {
        Some(rest) => require(!rest.is_empty() && !rest.contains(&0), Errno::INVAL),
        None => require(is_acl(name), Errno::OPNOTSUPP),
    }
}

pub fn get(txn: &mut Txn<'_>, node: &Node, name: &[u8]) -> pool::Result<Option<Vec<u8>>> {
    match node.inode.xattr_name_bytes {
        0 => Ok(None),
        _ => txn.get(&Key::Xattr(node.ino, name).encode()),
    }
}

/// Sets or removes an attribute, and says whether there was one.
pub fn put(txn: &mut Txn<'_>, node: &mut Node, name: &[u8], value: Option<&[u8]>) -> Result<bool> {
    let key = Key::Xattr(node.ino, name);
    let old = get(txn, node, name)?;
    let inode = &mut node.inode;
    let listed_bytes = name.len() as u32 + 1;
    if let Some(old) = &old {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_sub(listed_bytes);
        inode.xattr_value_bytes = inode.xattr_value_bytes.saturating_sub(old.len() as u32);
        txn.remove(key);
    }
    if let Some(value) = value {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_add(listed_bytes);
        inode.xattr_value_bytes = inode.xattr_value_bytes.saturating_add(value.len() as u32);
        require(inode.xattr_name_bytes <= MAX_BYTES as u32, Errno::NOSPC)?;
        require(inode.xattr_value_bytes <= MAX_TOTAL_BYTES, Errno::NOSPC)?;
        txn.put(&key.encode(), value.to_vec());
    }
    Ok(old.is_some())
}

/// Sets the list and the permission bits, which always agree.
pub fn set_access_acl(txn: &mut Txn<'_>, node: &mut Node, list: &Acl) -> Result<()> {
    node.inode.mode = node.inode.mode & !0o777 | list.mode();
    put(txn, node, acl::ACCESS, list.beyond_mode()).map(drop)
}
