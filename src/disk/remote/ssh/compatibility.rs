//! A daemon and a far end of different releases work together, whichever is the newer.

use std::io::BufReader;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use super::tests::site_with;
use super::wire::{self, DiskCall, Reply, Request, SiteCall};
use crate::disk::contract::{HOME, noise, taking_over, writing};
use crate::disk::holder::Holder;
use crate::disk::{
    Access, Combine, Condition, DiskError, Entry, Result, Site, Space, Survey, Volume,
};

/// One line for each of [`messages`], in hexadecimal, as release 0.1.0 sends it. Never change one.
const RELEASED: &str = include_str!("released-frames.txt");

fn frame(header: impl Serialize) -> String {
    let mut frame = Vec::new();
    wire::send(&mut frame, &(300u64, header), b"body").unwrap();
    frame.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn messages() -> Vec<String> {
    let holder = r#"{"host":"h","machine":1,"boot":"b","pid_namespace":"n","pid":2,"started":3}"#;
    let holder: Holder = serde_json::from_str(holder).unwrap();
    let name = || "0/a".to_owned();
    let space = Space {
        volume: "v".into(),
        total_bytes: 5,
        free_bytes: 4,
    };
    let site_calls = [
        SiteCall::Survey,
        SiteCall::Create(name()),
        SiteCall::Open(name(), Access::Read, holder.clone()),
        SiteCall::Open(name(), taking_over(7), holder.clone()),
        SiteCall::Erase(name()),
    ];
    let disk_calls = [
        DiskCall::Put(name()),
        DiskCall::Get(name(), 1, 2),
        DiskCall::List(name()),
        DiskCall::Delete(name()),
        DiskCall::WriteJournal(4096),
        DiskCall::ReadJournal,
        DiskCall::Flush,
        DiskCall::Check,
        DiskCall::Space,
        DiskCall::Combine(Combine {
            name: name(),
            runs: vec![(1, 2)],
            payload_bytes: 3,
            rows: vec![vec![4]],
            output_seed: 5,
        }),
        DiskCall::Release,
        DiskCall::Close,
    ];
    let replies = [
        Ok(Reply::Done),
        Ok(Reply::Survey(Survey {
            entries: Some(vec![name()]),
            volume: Some(Volume {
                mount_point: vec![b'/'],
                uuid: "u".into(),
            }),
            volume_is_empty: true,
            space: Some(space.clone()),
        })),
        Ok(Reply::Opened(9)),
        Ok(Reply::Held(holder)),
        Ok(Reply::Entries(vec![Entry {
            name: name(),
            len: Some(1),
        }])),
        Ok(Reply::Condition(Condition::Disturbed)),
        Ok(Reply::Space(Some(space))),
        Ok(Reply::Combined(vec![vec![1..2, 3..4]])),
        Err(DiskError::NotFound),
        Err(DiskError::Gone),
        Err(DiskError::Full),
        Err(DiskError::Busy(name())),
        Err(DiskError::Fenced(name())),
        Err(DiskError::TimedOut),
        Err(DiskError::Failed(name())),
    ];
    let on_site = site_calls.map(|call| {
        frame(Request::Site {
            path: "/d".into(),
            call,
        })
    });
    let on_disk = disk_calls.map(|call| frame(Request::Disk { handle: 1, call }));
    [&on_site[..], &on_disk, &replies.map(frame)].concat()
}

#[test]
fn every_released_message_keeps_its_bytes() {
    assert_eq!(messages(), RELEASED.lines().collect::<Vec<_>>());
    let mut greeting = Vec::new();
    wire::greet(&mut greeting).unwrap();
    assert_eq!(greeting, b"qcfs protocol 1\n");
    let shortage: Result<Reply> = Err(wire::portable(DiskError::Exhausted("0/a".into())));
    assert_eq!(Some(frame(shortage).as_str()), RELEASED.lines().last());
}

/// The calls of two durable writes, as a far end with these extensions gets them.
fn calls_to(extensions: Option<&'static str>) -> Vec<String> {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = calls.clone();
    let site = site_with(Path::new("/d0"), move |mut stream| {
        wire::greet(&mut stream).unwrap();
        let mut input = BufReader::new(&stream);
        wire::expect_greeting(&mut input).unwrap();
        while let Ok(((number, request), _)) = wire::receive::<(u64, Request)>(&mut input) {
            let (reply, body) = match (request, extensions) {
                (Request::Site { .. }, _) => (Ok(Reply::Opened(number)), ""),
                (Request::Disk { handle: 0, .. }, Some(words)) => (Ok(Reply::Done), words),
                (Request::Disk { handle: 0, .. }, None) => {
                    (Err(DiskError::Failed("the disk is not open".into())), "")
                }
                (Request::Disk { call, .. }, _) => {
                    seen.lock().push(format!("{call:?}"));
                    (Ok(Reply::Done), "")
                }
            };
            let _ = wire::send(&mut &stream, &(number, reply), body.as_bytes());
        }
    });
    let disk = site.open(HOME, &writing(1)).unwrap();
    disk.put_and_flush("a", &noise(0, 1)).unwrap();
    disk.write_journal_and_flush(0, &noise(0, 4096)).unwrap();
    calls.lock().clone()
}

#[test]
fn a_write_and_its_flush_are_one_request_unless_the_far_end_is_older() {
    let joined = ["PutAndFlush(\"a\")", "WriteJournalAndFlush(0)"];
    assert_eq!(calls_to(Some("later and-flush")), joined);
    assert_eq!(
        calls_to(None),
        ["Put(\"a\")", "Flush", "WriteJournal(0)", "Flush"]
    );
}

#[test]
fn a_far_end_names_its_extensions_only_when_asked() {
    let answer = |requests: &[Request]| {
        let (mut input, mut output) = (Vec::new(), Vec::new());
        wire::greet(&mut input).unwrap();
        (requests.iter())
            .for_each(|request| wire::send(&mut input, &(1u64, request), &[]).unwrap());
        super::serve(&input[..], &mut output, &[]).unwrap();
        output
    };
    assert_eq!(answer(&[]), b"qcfs protocol 1\n");
    assert!(answer(&[wire::EXTENSIONS]).ends_with(wire::AND_FLUSH.as_bytes()));
}
