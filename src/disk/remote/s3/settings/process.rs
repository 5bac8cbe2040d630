//! Keys from a `credential_process`, fetched again before they expire.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;
use serde::Deserialize;

use super::Environment;
use super::file::Setting;
use crate::clock::Moment;
use crate::disk::remote::child::{Tail, cannot_run, last_line};
use crate::disk::{DiskError, Result};

const PATIENCE: Duration = Duration::from_secs(20);
const TIME_TO_EXIT: Duration = Duration::from_secs(1);
const LONGEST_OUTPUT_BYTES: usize = 64 << 10;
/// Keys are renewed this long before they expire, or halfway there if that is later.
const MARGIN: Duration = Duration::from_secs(300);

pub struct Process {
    program: std::path::PathBuf,
    arguments: Vec<String>,
    /// Says where the command is written. Its arguments may be secret.
    name: String,
    keys: Mutex<Option<Keys>>,
}

/// The times are dates, as the store judges them.
struct Keys {
    credential: Arc<AwsCredential>,
    expires_at: Option<SystemTime>,
    renew_at: Option<SystemTime>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Output {
    version: u32,
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Process {
    pub fn new(command: &Setting, environment: &Environment) -> Result<Self> {
        let name = format!("the credential_process of {}", command.origin);
        let mut words = shlex::split(&command.value).unwrap_or_default().into_iter();
        let Some(program) = words.next() else {
            return Err(DiskError::Failed(format!(
                "{name} is no command; close its quotes"
            )));
        };
        Ok(Self {
            // A bare name is looked for on the `PATH`.
            program: match program.contains('/') {
                true => environment.expand(&program),
                false => program.into(),
            },
            arguments: words.collect(),
            name,
            keys: Mutex::default(),
        })
    }

    pub fn credential(&self) -> Result<Arc<AwsCredential>> {
        let mut slot = self.keys.lock();
        let is_past = |time: Option<SystemTime>| time.is_some_and(|it| it <= SystemTime::now());
        if let Some(keys) = slot.as_ref().filter(|keys| !is_past(keys.renew_at)) {
            return Ok(keys.credential.clone());
        }
        let keys = match (self.fetch(), slot.take()) {
            (Err(error), Some(old)) if !is_past(old.expires_at) => {
                tracing::warn!("keeping the old keys for now: {error}");
                old
            }
            (fetched, _) => fetched?,
        };
        let renew_at = keys.expires_at.map(|expiry| {
            let left = expiry.duration_since(SystemTime::now()).unwrap_or_default();
            expiry - (left / 2).min(MARGIN)
        });
        Ok(slot.insert(Keys { renew_at, ..keys }).credential.clone())
    }

    fn fetch(&self) -> Result<Keys> {
        let wrong = |what: &str| DiskError::Failed(format!("{} {what}", self.name));
        let output = serde_json::from_slice::<Output>(&self.run()?).ok();
        let output = output.filter(|it| it.version == 1).ok_or_else(|| {
            wrong("must print JSON with \"Version\": 1, AccessKeyId and SecretAccessKey")
        })?;
        let credential = AwsCredential {
            key_id: output.access_key_id,
            secret_key: output.secret_access_key,
            token: output.session_token.filter(|token| !token.is_empty()),
        };
        let values = [&credential.key_id, &credential.secret_key];
        if !values
            .into_iter()
            .chain(&credential.token)
            .all(|value| super::is_key(value))
        {
            return Err(wrong(
                "gave a key that is empty, or has a character that no key has",
            ));
        }
        let expiry = output
            .expiration
            .map(|date| date.parse::<chrono::DateTime<chrono::FixedOffset>>());
        let expiry = (expiry.transpose())
            .map_err(|_| wrong("must give its Expiration as in 2030-01-31T12:00:00Z"))?;
        Ok(Keys {
            credential: Arc::new(credential),
            expires_at: expiry.map(SystemTime::from),
            renew_at: None,
        })
    }

    fn run(&self) -> Result<Vec<u8>> {
        let failed = |error| cannot_run(&self.name, error);
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).stdin(Stdio::null());
        let mut child = (command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn())
        .map_err(failed)?;
        let output = Tail::follow(child.stdout.take(), LONGEST_OUTPUT_BYTES);
        let errors = Tail::follow(child.stderr.take(), LONGEST_OUTPUT_BYTES);
        let until = Moment::now() + PATIENCE;
        while child.try_wait().is_ok_and(|status| status.is_none()) {
            if Moment::now() >= until {
                let _ = (child.kill(), child.wait());
                return Err(DiskError::Failed(format!(
                    "{} did not end within {} s; it cannot ask for anything",
                    self.name,
                    PATIENCE.as_secs()
                )));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let status = child.wait().map_err(failed)?;
        // An agent that it has started may keep its outputs open.
        let said = if status.success() { output } else { errors }.map_err(failed)?;
        said.ends_within(TIME_TO_EXIT);
        match status.success() {
            true => Ok(said.bytes()),
            false => Err(DiskError::Failed(format!(
                "{} failed ({status}): {}",
                self.name,
                last_line(&said.bytes())
            ))),
        }
    }
}

/// Blocks the thread that waits for the request, which is the pool's and not the runtime's.
#[async_trait::async_trait]
impl CredentialProvider for Process {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.credential()
            .map_err(|error| object_store::Error::Generic {
                store: "S3",
                source: Box::new(error),
            })
    }
}

impl std::fmt::Debug for Process {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
