//! MinIO.

use std::path::Path;
use std::process::Command;

use super::{BUCKET, DOMAIN, KEY_ID, Ports, Product, SECRET, status};

pub struct Minio;

impl Product for Minio {
    fn program(&self) -> &'static str {
        "minio"
    }

    fn configure(&self, command: &mut Command, directory: &Path, ports: &Ports) {
        // A directory that is there at the start is a bucket.
        std::fs::create_dir_all(directory.join("data").join(BUCKET)).unwrap();
        command.args(["server", "--certs-dir=certs", "--address"]);
        command.args([&format!("127.0.0.1:{}", ports[0]), "data"]);
        command.envs([
            ("MINIO_ROOT_USER", KEY_ID),
            ("MINIO_ROOT_PASSWORD", SECRET),
            ("MINIO_DOMAIN", DOMAIN),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_CALLHOME_ENABLE", "off"),
        ]);
    }

    fn prepare(&self, _: &Path, ports: &Ports) -> bool {
        status(ports[0], "GET /minio/health/cluster") == Some(200)
    }
}
