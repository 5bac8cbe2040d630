//! Both ends of an SSH disk, joined by a socket in place of `ssh`.

use std::io::{BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::connection::{Connection, PATIENCE};
use super::wire::{self, DiskCall, Reply, Request, SiteCall};
use super::{SshSite, serve};
use crate::disk::contract::{self, HOME, fresh, noise, taking_over, writing};
use crate::disk::holder::Holder;
use crate::disk::{Address, Combine, DiskError, Result, Site};

pub fn site_with(
    path: &Path,
    far_end: impl Fn(UnixStream) + Clone + Send + Sync + 'static,
) -> SshSite {
    let connect = move || {
        let (ours, theirs) = UnixStream::pair()?;
        let far_end = far_end.clone();
        std::thread::spawn(move || far_end(theirs));
        Connection::start(ours, Box::new(String::new))
    };
    SshSite {
        path: path.to_str().unwrap().into(),
        holder: Holder::this_process(),
        connect: Box::new(connect),
        connection: Mutex::default(),
    }
}

fn site(path: &Path, allowed: &Path) -> SshSite {
    let allowed = [Address::parse(allowed.as_os_str()).unwrap()];
    site_with(path, move |stream| drop(serve(&stream, &stream, &allowed)))
}

#[test]
fn keeps_the_contract() {
    let top = tempfile::tempdir().unwrap();
    contract::holds_for(&site(&top.path().join("d0"), top.path()));
}

#[test]
fn nothing_outside_the_restriction_is_served() {
    let top = tempfile::tempdir().unwrap();
    let allowed = top.path().join("in");
    std::fs::create_dir(&allowed).unwrap();
    std::os::unix::fs::symlink("../out", allowed.join("link")).unwrap();
    for path in ["", "in2", "in/../out", "in/link", "in/link/d0"] {
        let site = site(&top.path().join(path), &allowed);
        for error in [
            site.survey().err(),
            site.create(HOME).err(),
            site.erase("in").err(),
        ] {
            assert!(error.unwrap().to_string().contains("--restrict"), "{path}");
        }
    }
    assert_eq!(std::fs::read_dir(top.path()).unwrap().count(), 1);
}

#[test]
fn a_silent_writer_is_fenced_and_a_dead_one_needs_no_flag() {
    let top = tempfile::tempdir().unwrap();
    let old = fresh(&site(top.path(), top.path()));
    let mut child = std::process::Command::new("true").spawn().unwrap();
    let mut second = site(top.path(), top.path());
    second.holder = Holder::of(child.id());
    child.wait().unwrap();
    let _new = second.open(HOME, &taking_over(2)).unwrap();
    assert_eq!(
        old.flush(),
        Err(DiskError::Fenced(second.holder.to_string()))
    );
    site(top.path(), top.path())
        .open(HOME, &writing(3))
        .unwrap();
}

#[test]
fn a_lost_connection_fails_its_disks_and_the_site_makes_another() {
    let top = tempfile::tempdir().unwrap();
    let streams = Arc::new(Mutex::new(Vec::new()));
    let made = streams.clone();
    let site = site_with(top.path(), move |stream| {
        made.lock().push(stream.try_clone().unwrap());
        let _ = serve(&stream, &stream, &[]);
    });
    let disk = fresh(&site);
    disk.put("a", &noise(0, 5)).unwrap();
    streams.lock()[0].shutdown(Shutdown::Both).unwrap();
    assert!(matches!(disk.flush(), Err(DiskError::Failed(_))));
    let again = site.open(HOME, &writing(1)).unwrap();
    assert_eq!(again.get("a", 0, 9).unwrap().len(), 5);
    assert!(disk.flush().is_err());
}

#[test]
fn requests_do_not_wait_for_earlier_replies() {
    let site = site_with(Path::new("/d0"), |mut stream| {
        stream.set_read_timeout(Some(PATIENCE / 4)).unwrap();
        wire::greet(&mut stream).unwrap();
        let mut input = BufReader::new(&stream);
        wire::expect_greeting(&mut input).unwrap();
        let numbers = [(); 3].map(|()| wire::receive::<(u64, Request)>(&mut input).unwrap().0.0);
        for number in numbers.into_iter().rev() {
            let reply: Result<Reply> = Err(DiskError::Full);
            wire::send(&mut &stream, &(number, reply), &[]).unwrap();
        }
    });
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(site.create(HOME), Err(DiskError::Full)));
        }
    });
}

#[test]
fn a_far_end_that_is_not_this_qcfs_is_named() {
    for (said, reason) in [
        (&b"qcfs protocol 2\n"[..], "speaks protocol 2"),
        (b"Welcome\x1b!\n", "said \"Welcome\\u{1b}!\""),
        (b"qcfs protocol 1\n\xff\xff\xff\xff\0\0\0\0", "too long"),
        (b"qcfs protocol 1\n\x01\0\0\0\0\0\0\0\xff", "malformed"),
    ] {
        let site = site_with(Path::new("/d0"), move |mut stream| {
            stream.write_all(said).unwrap();
            let _ = stream.read_to_end(&mut Vec::new());
        });
        let error = site.survey().unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn damaged_requests_are_read_or_refused() {
    let combine = Combine {
        name: "0/a".into(),
        runs: vec![(0, 1)],
        payload_bytes: 9,
        rows: vec![vec![1]],
        output_seed: 0,
    };
    let open = SiteCall::Open(HOME.into(), writing(1), Holder::this_process());
    let requests = [
        Request::Disk {
            handle: 1,
            call: DiskCall::Combine(combine),
        },
        Request::Site {
            path: "/d0".into(),
            call: open,
        },
    ];
    let mut rng = fastrand::Rng::with_seed(0);
    for request in requests {
        let mut frame = Vec::new();
        wire::send(&mut frame, &(1u64, request), b"body").unwrap();
        let refused = (0..2000).filter(|_| {
            let mut damaged = frame.clone();
            damaged[rng.usize(..frame.len())] = rng.u8(..);
            wire::receive::<(u64, Request)>(&mut &damaged[..]).is_err()
        });
        assert!((1..2000).contains(&refused.count()));
    }
}
