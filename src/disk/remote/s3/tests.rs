//! An S3 disk on a real store, and on one with scripted replies.

#[allow(dead_code, reason = "the tests on real mounts use the rest")]
#[path = "../../../../tests/remote/servers/seaweed.rs"]
mod seaweed;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::S3Site;
use crate::disk::contract::{self, HOME, fresh, listing, noise, taking_over, writing};
use crate::disk::holder::Holder;
use crate::disk::remote::url::Url;
use crate::disk::{Access, DiskError, Site};
use seaweed::{BUCKET, KEY_ID, SECRET, Seaweed};

fn site(port: u16, place: &str, secret: &str) -> S3Site {
    let url = format!("s3://{place}?endpoint=http://127.0.0.1:{port}");
    let Ok(Url::S3(url)) = Url::parse(&url) else {
        panic!("{url}")
    };
    let keys = [
        ("aws_access_key_id", KEY_ID),
        ("aws_secret_access_key", secret),
    ];
    S3Site::new(
        url,
        keys.map(|(name, value)| (name.into(), value.into())).into(),
    )
}

#[test]
fn on_a_real_store() {
    let Some(server) = Seaweed::shared() else {
        return;
    };
    let at = |prefix: &str| site(server.port, &format!("{BUCKET}/{prefix}"), SECRET);
    contract::holds_for(&at("a b/é%20+#"));
    a_fenced_writer_acknowledges_and_destroys_nothing(&at("fenced"));
    the_lock_of_a_dead_process_is_free(at("dead"));
    a_listing_spans_pages(&at("pages"));
    a_write_that_comes_second_changes_nothing(&at("race"));
    assert_unreachable(
        &site(server.port, "absent/p", SECRET),
        "bucket does not exist",
    );
    assert_unreachable(
        &site(server.port, BUCKET, "wrong"),
        "does not accept the key",
    );
}

fn a_fenced_writer_acknowledges_and_destroys_nothing(site: &S3Site) {
    site.create(HOME).unwrap();
    for attempt in 0..4 {
        let old = site.open(HOME, &taking_over(1)).unwrap();
        let new = site.open(HOME, &taking_over(2)).unwrap();
        new.put("label", &noise(1, 9)).unwrap();
        new.write_journal(0, &noise(2, 4096)).unwrap();
        let outcome = match attempt {
            0 => old.write_journal(4096, &noise(3, 4096)).and(old.flush()),
            1 => old.write_journal(0, &noise(3, 4096)),
            2 => old.put("label", &noise(3, 9)),
            _ => old.delete("label"),
        };
        assert_eq!(outcome, Err(DiskError::Fenced(site.holder.to_string())));
        assert_eq!(old.check().err(), outcome.err());
        old.release();
        new.flush().unwrap();
        assert!(*new.get("label", 0, 9).unwrap() == **noise(1, 9));
        let journal = new.read_journal().unwrap();
        assert!(journal.chunks(4096).any(|write| *write == **noise(2, 4096)));
        assert!(journal.len() <= 8192, "old laps are deleted");
    }
}

fn the_lock_of_a_dead_process_is_free(mut site: S3Site) {
    let mut child = std::process::Command::new("true").spawn().unwrap();
    site.holder = Holder::of(child.id());
    child.wait().unwrap();
    fresh(&site);
    site.open(HOME, &writing(2)).unwrap();
}

fn a_write_that_comes_second_changes_nothing(site: &S3Site) {
    let raced = site.run(async |store| {
        store.replace("a", None, vec![1]).await?;
        store.replace("a", None, vec![2]).await?;
        let (created, version) = store.get("a", 0, 1).await?;
        store.replace("a", Some(version.clone()), vec![3]).await?;
        store.replace("a", Some(version), vec![4]).await?;
        Ok([created[0], store.get("a", 0, 1).await?.0[0]])
    });
    assert_eq!(raced, Ok([1, 3]));
}

fn a_listing_spans_pages(site: &S3Site) {
    let disk = fresh(site);
    (0..1010).for_each(|name| disk.put(&format!("0/{name}"), &noise(0, 1)).unwrap());
    assert_eq!(listing(&*disk, "0").len(), 1010);
}

fn assert_unreachable(site: &S3Site, reason: &str) {
    for error in [
        site.survey().err(),
        site.create(HOME).err(),
        site.open(HOME, &Access::Read).err(),
        site.open(HOME, &writing(1)).err(),
    ] {
        let Some(DiskError::Failed(text)) = &error else {
            panic!("{reason}: {error:?}")
        };
        assert!(text.contains(reason) && !text.contains(KEY_ID), "{text}");
    }
}

/// Gives each request the next reply, and then stops listening.
fn scripted(replies: Vec<(u16, String)>) -> S3Site {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for (status, body) in replies {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream)
                .lines()
                .find(|line| line.as_ref().unwrap().is_empty());
            let head = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream, "HTTP/1.1 {status} X\r\n{head}\r\n\r\n{body}").unwrap();
        }
    });
    site(port, BUCKET, SECRET)
}

#[test]
fn a_refusal_is_never_an_empty_disk_and_throttling_is_waited_out() {
    let error = |code| format!("<Error><Code>{code}</Code><Token-0>{KEY_ID}</Token-0></Error>");
    assert_unreachable(
        &scripted(vec![(400, error("ExpiredToken")); 7]),
        "has expired",
    );
    assert_unreachable(&scripted(vec![(404, KEY_ID.into()); 4]), "404 Not Found");
    let listing = "<ListBucketResult></ListBucketResult>";
    let site = scripted(vec![(503, error("SlowDown")), (200, listing.into())]);
    assert_eq!(site.survey().unwrap().entries, Some(Vec::new()));
}

#[test]
fn a_store_without_conditional_writes_gets_a_plain_one() {
    let refusal = (501, "<Error><Code>NotImplemented</Code></Error>".to_owned());
    let denial = (403, "<Error><Code>AccessDenied</Code></Error>".to_owned());
    // The conditional write is tried six times, so only the plain one can meet the denial.
    let site = scripted([vec![refusal; 6], vec![denial]].concat());
    let outcome = site.run(async |store| store.replace("a", None, Vec::new()).await);
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("AccessDenied"), "{error}");
}
