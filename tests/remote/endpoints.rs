//! Reaching a store: by profile, by a host name for the bucket, and over TLS.

use std::fs;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::common::{MIB, Namespace, Pool, assert_seeded, require, run, shell, write_seeded};
use crate::servers::store::{BUCKET, DOMAIN, KEY_ID, SECRET};
use crate::servers::{Disks, Kind, disks};

/// The first disk's address without its endpoint, and the endpoint.
fn split(disks: &Disks) -> (&str, &str) {
    disks.addresses[0].split_once("?endpoint=").unwrap()
}

fn keeps_a_file(pool: Pool) -> Pool {
    let mut pool = pool.code("rs:k=1").mounted();
    write_seeded(&pool.path("file"), 1, MIB);
    pool.unmount();
    pool.remove_disk(1);
    pool.mount_with(&pool.some_disks(&[0]), &["-o", "ro"]);
    assert_seeded(&pool.path("file"), 1, MIB);
    pool
}

#[test]
fn a_profile_gives_the_endpoint_the_addressing_and_a_process_for_the_keys() {
    let disks = disks!(&[Kind::Fronted, Kind::Local]);
    let ((place, proxy), mut pool) = (split(&disks), disks.pool());
    let home = pool.root().to_owned();
    let keys = serde_json::json!({"Version": 1, "AccessKeyId": KEY_ID, "SecretAccessKey": SECRET});
    fs::write(home.join("keys"), keys.to_string()).unwrap();
    let config = format!(
        "\u{feff}[profile far]\nservices = far\ncredential_process = cat '{}/keys'\n\
         s3 =\n  addressing_style = virtual\n[services far]\ns3 =\n  endpoint_url = http://{DOMAIN}\n",
        home.display()
    );
    fs::write(home.join("config"), config).unwrap();
    pool.disks[0] = format!("{place}?profile=far").into();
    // Whatever host qcfs asks for, the request comes to the test's own proxy.
    let pool = pool.env("HTTP_PROXY", proxy).env("HTTPS_PROXY", proxy);
    let pool = keeps_a_file(pool.env("HOME", home).env("AWS_CONFIG_FILE", "~/config"));
    let host = format!("{BUCKET}.{DOMAIN}");
    let requests = disks.front(0).passed();
    assert!(requests.iter().all(|it| it.header("host") == Some(&host)));
    assert_eq!(
        pool.status()["disks"][0]["endpoint"],
        format!("http://{host}")
    );
    pool.on_target(&["status"]).says(&host);
}

#[test]
fn without_a_home_variable_the_profile_is_in_the_home_of_the_password_database() {
    require!(Fuse, Root);
    let disks = disks!(&[Kind::S3]);
    let ((place, endpoint), pool) = (split(&disks), disks.pool());
    let keys = format!("aws_access_key_id={KEY_ID}\naws_secret_access_key={SECRET}");
    fs::create_dir(pool.root().join(".aws")).unwrap();
    let profile = format!("[far]\nendpoint_url={endpoint}\n{keys}");
    fs::write(pool.root().join(".aws/credentials"), profile).unwrap();
    let at_boot = format!(
        "echo \"root:x:0:0::$PWD:/bin/sh\" >/etc/passwd; unset HOME; qcfs init d0 '{place}?profile=far'"
    );
    Namespace::enter()
        .shell(0, pool.root(), &at_boot)
        .succeeds();
    assert!(disks.objects() > 0);
}

#[test]
fn a_private_authority_is_trusted_once_aws_ca_bundle_names_it() {
    require!(Program("openssl"));
    let disks = disks!(&[Kind::S3, Kind::Local]);
    let mut pool = disks.pool();
    let certificates = "new='openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'
        $new -subj /CN=authority -keyout ca.key -out ca.pem
        $new -subj /CN=store -keyout store.key -out store.pem -CA ca.pem -CAkey ca.key \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    shell(pool.root(), certificates).succeeds();
    let certificate = CertificateDer::from_pem_file(pool.root().join("store.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(pool.root().join("store.key")).unwrap();
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let tls = rustls::ServerConfig::builder_with_provider(provider.into());
    let tls = tls
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let front = disks.new_front(
        0,
        Some(tls.with_single_cert(vec![certificate], key).unwrap()),
    );
    let address = format!(
        "{}?endpoint=https://127.0.0.1:{}",
        split(&disks).0,
        front.port
    );
    let absent = format!(
        "AWS_CA_BUNDLE: cannot read {}/absent",
        pool.root().display()
    );
    for (bundle, reason) in [
        ("", "name that one's file in AWS_CA_BUNDLE"),
        ("absent", &absent),
        ("ca.key", "holds no certificates"),
    ] {
        let mut init = pool.command();
        run(init
            .env("AWS_CA_BUNDLE", bundle)
            .args(["init", "d0", &address]))
        .exits(1)
        .says(reason);
    }
    pool.disks[0] = address.into();
    // The daemon finds it though it changes its directory.
    keeps_a_file(pool.env("AWS_CA_BUNDLE", "ca.pem"));
}
