//! Both directions of the protocol as a target for fuzzing. No request reaches a disk.

use super::wire::{self, DiskCall, Reply, Request, SiteCall};
use crate::disk::sketch::{self, Sketching};
use crate::disk::{Buffer, Combine, Entry, Result, blocks};

fn frame(header: &impl serde::Serialize) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::send(&mut frame, &(1u64, header), b"body").unwrap();
    frame
}

pub fn samples() -> Vec<Vec<u8>> {
    let on_disk = |call| frame(&Request::Disk { handle: 1, call });
    let entry = Entry {
        name: "label".into(),
        len: Some(9),
    };
    let mut greeting = Vec::new();
    wire::greet(&mut greeting).unwrap();
    vec![
        on_disk(DiskCall::Combine(Combine {
            name: "a/b".into(),
            runs: vec![(0, 0), (0, 0)],
            payload_bytes: 100,
            rows: vec![vec![1, 2]],
            output_seed: 3,
        })),
        on_disk(DiskCall::Sketch(Sketching {
            name: "a/b".into(),
            runs: vec![(0, 0), (104, 0)],
            payload_bytes: 100,
            seed: 3,
        })),
        on_disk(DiskCall::Get("a/b".into(), 4, 5)),
        frame(&Request::Site {
            path: "/a".into(),
            call: SiteCall::Create("home".into()),
        }),
        frame(&Result::Ok(Reply::Entries(vec![entry]))),
        frame(&Result::Ok(Reply::Combined(vec![vec![0..1, 2..3]]))),
        greeting,
    ]
}

pub fn parse(input: &[u8]) -> bool {
    let request = wire::receive::<(u64, Request)>(&mut &input[..]);
    if let Ok((
        (
            _,
            Request::Disk {
                call: DiskCall::Combine(combine),
                ..
            },
        ),
        _,
    )) = &request
    {
        let _ = blocks::combine(combine, |_, _| {
            let mut run = Buffer::zeroed(blocks::stored_len(100));
            blocks::seal(&mut run, 0, 0);
            Ok(run)
        });
    }
    if let Ok((
        (
            _,
            Request::Disk {
                call: DiskCall::Sketch(request),
                ..
            },
        ),
        _,
    )) = &request
    {
        let _ = sketch::sketch(request, |_, _| {
            let mut runs = Buffer::zeroed(2 * blocks::stored_len(100));
            runs.chunks_mut(blocks::stored_len(100))
                .for_each(|run| blocks::seal(run, 0, 0));
            Ok(runs)
        });
    }
    request.is_ok()
        | wire::receive::<(u64, Result<Reply>)>(&mut &input[..]).is_ok()
        | wire::expect_greeting(&mut &input[..]).is_ok()
}
