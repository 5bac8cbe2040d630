//! SeaweedFS.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{BUCKET, DOMAIN, KEY_ID, Ports, Product, SECRET, status};

const SERVICES: [&str; 4] = ["s3", "filer", "master", "volume"];

/// Each service has an HTTP port and, four places on, a gRPC port.
pub struct Seaweed;

impl Product for Seaweed {
    fn program(&self) -> &'static str {
        "weed"
    }

    fn configure(&self, command: &mut Command, directory: &Path, ports: &Ports) {
        let identity = serde_json::json!({"identities": [{
            "name": "tests",
            "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "List", "Write"],
        }]});
        fs::write(directory.join("s3.json"), identity.to_string()).unwrap();
        command.args(["-logdir=.", "server", "-dir=."]);
        command.args(["-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
        command.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=1024"]);
        command.args(["-volume.max=100", "-volume.minFreeSpace=0"]);
        command.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        command.arg(format!("-s3.domainName={DOMAIN}"));
        command.args(known_flags(&[
            "-s3.autoCreateBucket=false",
            "-s3.port.lance=0",
        ]));
        command.args(["-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock"]);
        for (index, service) in SERVICES.iter().enumerate() {
            command.arg(format!("-{service}.port={}", ports[index]));
            command.arg(format!("-{service}.port.grpc={}", ports[index + 4]));
        }
    }

    fn prepare(&self, _: &Path, ports: &Ports) -> bool {
        status(ports[1], &format!("POST /buckets/{BUCKET}/")).is_some_and(|s| s == 201 || s == 409)
            && status(ports[0], "GET /status") == Some(200)
    }

    fn clean_up(&self, ports: &Ports) {
        for (service, grpc) in SERVICES.iter().zip(&ports[4..]) {
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{service}-grpc-{grpc}.sock"));
        }
    }
}

/// Those that the installed release has, since it refuses any other.
fn known_flags<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    let help = Command::new("weed")
        .args(["server", "-h"])
        .output()
        .unwrap();
    let help = String::from_utf8([help.stdout, help.stderr].concat()).unwrap();
    let is_known = |flag: &&str| help.contains(flag.split('=').next().unwrap());
    flags.iter().copied().filter(is_known).collect()
}
