//! An S3 disk on a real store, and on one with scripted replies.

#[allow(dead_code, reason = "the tests on real mounts use the rest")]
#[path = "../../../../tests/remote/servers/store/mod.rs"]
mod server;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use super::error::{Failure, Operation};
use super::{Environment, S3Site};
use crate::disk::contract::{self, HOME, fresh, listing, noise, taking_over, writing};
use crate::disk::holder::Holder;
use crate::disk::remote::url::Url;
use crate::disk::{Access, DiskError, Site};
use server::{BUCKET, KEY_ID, SECRET, Server};

fn site(port: u16, place: &str, secret: &str) -> S3Site {
    let url = format!("s3://{place}?endpoint=http://127.0.0.1:{port}");
    let Ok(Url::S3(url)) = Url::parse(&url) else {
        panic!("{url}")
    };
    let keys = [
        ("aws_access_key_id", KEY_ID),
        ("aws_secret_access_key", secret),
    ];
    let environment = Environment {
        variables: keys.map(|(name, value)| (name.into(), value.into())).into(),
        home: Some("/dev/null".into()),
    };
    S3Site::new(url, environment, Duration::from_secs(30))
}

#[test]
fn on_a_real_store() {
    let Some(server) = Server::shared() else {
        return;
    };
    let at = |prefix: &str| site(server.port, &format!("{BUCKET}/{prefix}"), SECRET);
    contract::holds_for(&at("a b/é%20+#"));
    a_fenced_writer_acknowledges_and_destroys_nothing(&at("fenced"));
    the_lock_of_a_dead_process_is_free(at("dead"));
    a_listing_spans_pages(&at("pages"));
    a_write_that_comes_second_changes_nothing(&at("race"), server.has_conditional_writes());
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

fn a_write_that_comes_second_changes_nothing(site: &S3Site, has_conditions: bool) {
    let raced = site.run(async |store| {
        store.replace("a", None, vec![1]).await?;
        store.replace("a", None, vec![2]).await?;
        let (created, version) = store.get("a", 0, 1).await?;
        store.replace("a", Some(version.clone()), vec![3]).await?;
        store.replace("a", Some(version), vec![4]).await?;
        Ok([created[0], store.get("a", 0, 1).await?.0[0]])
    });
    assert_eq!(raced, Ok(if has_conditions { [1, 3] } else { [2, 4] }));
}

fn a_listing_spans_pages(site: &S3Site) {
    let disk = fresh(site);
    (0..1010).for_each(|name| disk.put(&format!("0/{name}"), &noise(0, 1)).unwrap());
    assert_eq!(listing(&*disk, "0").len(), 1010);
    let names: Vec<String> = (1..1010).map(|name| format!("0/{name}")).collect();
    disk.delete_all(&names).unwrap();
    assert_eq!(listing(&*disk, "0"), [("0".into(), Some(1))]);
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
            let mut input = BufReader::new(&stream);
            let head = (&mut input).lines().map(Result::unwrap);
            let length = |line: String| line.strip_prefix("content-length: ")?.parse().ok();
            let len = head
                .take_while(|line| !line.is_empty())
                .filter_map(length)
                .last();
            input.read_exact(&mut vec![0; len.unwrap_or(0)]).unwrap();
            let head = format!(
                "Connection: close\r\nETag: \"1\"\r\nContent-Length: {}",
                body.len()
            );
            write!(stream, "HTTP/1.1 {status} X\r\n{head}\r\n\r\n{body}").unwrap();
        }
    });
    site(port, BUCKET, SECRET)
}

#[test]
fn a_refusal_is_never_an_empty_disk_and_throttling_is_waited_out() {
    let error = |code| format!("<Error><Code>{code}</Code><Token-0>{KEY_ID}</Token-0></Error>");
    assert_unreachable(
        &scripted(vec![(400, error("ExpiredToken")); 24]),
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
    let absent = (404, "<Error><Code>NoSuchKey</Code></Error>".to_owned());
    // Both kinds of condition are refused, so only the plain write can meet the denial.
    let site = scripted(vec![
        refusal.clone(),
        absent.clone(),
        refusal,
        absent,
        denial,
    ]);
    let outcome = site.run(async |store| store.replace("a", None, Vec::new()).await);
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("AccessDenied"), "{error}");
}

#[test]
fn each_stores_words_for_a_quota_mean_a_full_disk_but_only_for_a_write() {
    for (status, code, message) in [
        (403, "QuotaExceeded", ""),
        (400, "XMinioAdminBucketQuotaExceeded", ""),
        (507, "XMinioStorageFull", ""),
        (
            403,
            "AccessDenied",
            "Forbidden: Bucket size quota is reached",
        ),
        (
            403,
            "AccessDenied",
            "Cannot upload files, storage cap exceeded.",
        ),
    ] {
        let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        let site = scripted(vec![(status, body); 2]);
        let put = site.run(async |store| store.put("a", &noise(0, 1)).await);
        assert_eq!(put, Err(DiskError::Full), "{code}");
        assert!(site.survey().unwrap_err().to_string().contains(code));
    }
}

#[test]
fn a_store_that_throttles_past_the_deadline_is_reported_in_its_own_words() {
    let mut site = scripted(vec![(503, "<Code>SlowDown</Code>".into()); 100]);
    site.deadline = Duration::from_millis(300);
    assert!(site.survey().unwrap_err().to_string().contains("SlowDown"));
}

#[test]
fn a_batch_with_a_strange_reply_is_deleted_one_by_one() {
    let strange = "<DeleteResult><Error><Key>other</Key><Code>X</Code><Message>x</Message></Error></DeleteResult>";
    let denial = (403, "<Code>AccessDenied</Code>".to_owned());
    let site = scripted(vec![(200, strange.into()), denial.clone(), denial]);
    let error = site.run(async |store| store.delete(["a", "b"]).await);
    assert!(
        error
            .unwrap_err()
            .to_string()
            .contains("not allowed to delete")
    );
}

#[test]
fn a_lack_of_descriptors_is_not_the_stores_fault() {
    use object_store::client::{HttpError, HttpErrorKind};
    let cause = std::io::Error::from_raw_os_error(libc::EMFILE);
    let error = object_store::Error::Generic {
        store: "S3",
        source: Box::new(HttpError::new(HttpErrorKind::Connect, cause)),
    };
    let failure = Failure::of(Operation::Get, &error);
    assert!(matches!(failure.error, DiskError::Exhausted(_)));
}

#[test]
fn a_file_that_goes_while_mounted_is_no_reason_to_try_amazon() {
    let home = tempfile::tempdir().unwrap();
    let config = home.path().join(".aws/config");
    std::fs::create_dir(config.parent().unwrap()).unwrap();
    std::fs::write(&config, "[default]\nendpoint_url = http://far.invalid").unwrap();
    let mut site = site(1, BUCKET, SECRET);
    site.url.parameters.clear();
    site.environment.home = Some(home.path().into());
    // Making a client sends nothing.
    assert!(site.connect().is_ok());
    std::fs::remove_file(config).unwrap();
    assert!(site.connect().is_err());
    assert_eq!(site.endpoint().unwrap(), "http://far.invalid");
}
