//! Garage, as a cluster of one.

use std::path::Path;
use std::process::Command;

use super::{BUCKET, DOMAIN, KEY_ID, Ports, Product, SECRET, status};

pub struct Garage;

impl Product for Garage {
    fn program(&self) -> &'static str {
        "garage"
    }

    fn configure(&self, command: &mut Command, directory: &Path, ports: &Ports) {
        let [s3, rpc, ..] = ports;
        let config = format!(
            "metadata_dir = 'meta'\ndata_dir = 'data'\ndb_engine = 'sqlite'\nreplication_factor = 1\n\
             rpc_bind_addr = '127.0.0.1:{rpc}'\nrpc_public_addr = '127.0.0.1:{rpc}'\n\
             rpc_secret = '{SECRET}'\n[s3_api]\napi_bind_addr = '127.0.0.1:{s3}'\n\
             s3_region = 'us-east-1'\nroot_domain = '.{DOMAIN}'\n"
        );
        std::fs::write(directory.join("garage.toml"), config).unwrap();
        command
            .args(["-c", "garage.toml", "server"])
            .env("RUST_LOG", "warn");
    }

    fn prepare(&self, directory: &Path, ports: &Ports) -> bool {
        let garage = |arguments: &str| {
            let mut command = Command::new("garage");
            command
                .args(["-c", "garage.toml"])
                .args(arguments.split(' '));
            let output = command.current_dir(directory).output().unwrap();
            output
                .status
                .success()
                .then(|| String::from_utf8(output.stdout).unwrap())
        };
        let Some(node) = status(ports[0], "GET /").and_then(|_| garage("node id -q")) else {
            return false;
        };
        // After a restart these fail, having been done.
        garage(&format!("layout assign -z here -c 100G {}", &node[..16]));
        garage("layout apply --version 1");
        garage(&format!("bucket create {BUCKET}"));
        garage(&format!("key import --yes {KEY_ID} {SECRET}"));
        garage(&format!(
            "bucket allow --read --write --key {KEY_ID} {BUCKET}"
        ))
        .is_some()
    }

    fn has_conditional_writes(&self) -> bool {
        false
    }
}
