use rustix::fs::{XattrFlags, getxattr, getxattr_query, removexattr, setxattr};
use rustix::io::Errno;

use crate::common::{require, seeded};
use crate::{new_pool, open, script};

#[test]
fn every_namespace_lasts_and_trusted_names_are_for_root() {
    require!(Fuse, Root, Program("setpriv"), Program("setfattr"));
    let mut pool = new_pool();
    script(
        &pool,
        "
        touch f; ln -s f link; setfattr -h -n trusted.link -v 1 link
        for space in user trusted security; do setfattr -n $space.a -v $space f; done
        fails setfattr -n other.a -v 1 f; fails setfattr -n system.a -v 1 f
    ",
    );
    pool.remount();
    script(
        &pool,
        r"
        for space in user trusted security; do is $space getfattr --only-values -n $space.a f; done
        is 1 getfattr -h --only-values -n trusted.link link
        is $'# file: f\nsecurity.a\ntrusted.a\nuser.a' getfattr -m - f
        is $'# file: f\nsecurity.a\nuser.a' as 1000 1000 getfattr -m - f
    ",
    );
}

#[test]
fn flags_and_sizes_give_the_usual_errors() {
    require!(Fuse);
    let mut pool = new_pool();
    let path = pool.path("file");
    open(&path);
    let largest = seeded(1, 64 << 10);
    assert_eq!(
        setxattr(&path, "user.a", b"", XattrFlags::REPLACE),
        Err(Errno::NODATA)
    );
    setxattr(&path, "user.a", b"", XattrFlags::CREATE).unwrap();
    assert_eq!(
        setxattr(&path, "user.a", b"", XattrFlags::CREATE),
        Err(Errno::EXIST)
    );
    setxattr(&path, "user.a", &largest, XattrFlags::REPLACE).unwrap();
    let set = |name: &str, value: &[u8]| setxattr(&path, name, value, XattrFlags::empty());
    assert_eq!(
        set("user.a", &seeded(2, largest.len() + 1)),
        Err(Errno::TOOBIG)
    );
    assert_eq!(set(&format!("user.{}", "n".repeat(250)), b""), Ok(()));
    assert_eq!(
        set(&format!("user.{}", "n".repeat(251)), b""),
        Err(Errno::RANGE)
    );
    pool.remount();
    let mut value = vec![0; largest.len()];
    assert_eq!(getxattr_query(&path, "user.a"), Ok(largest.len()));
    assert_eq!(
        getxattr(&path, "user.a", &mut value[..10]),
        Err(Errno::RANGE)
    );
    getxattr(&path, "user.a", &mut value[..]).unwrap();
    assert!(value == largest);
    removexattr(&path, "user.a").unwrap();
    assert_eq!(removexattr(&path, "user.a"), Err(Errno::NODATA));
}
