//! One profile, from both of the AWS files.

use std::io::{ErrorKind, Read};
use std::path::Path;

use super::Environment;
use super::file::{File, Section, Setting};
use crate::disk::remote::child::is_shortage;
use crate::disk::{DiskError, Result};
use crate::text::printable;

const LONGEST_FILE_BYTES: u64 = 16 << 20;
/// Where an endpoint may stand, the most particular first.
const ENDPOINT_ENTRIES: [&str; 3] = ["s3.endpoint_url", "s3api.endpoint_url", "endpoint_url"];

#[derive(Default)]
pub struct Profile {
    entries: Section,
    /// The section that `services =` names.
    services: Section,
    /// Whether the `credentials` file has a key, which comes before a `credential_process`.
    pub has_stored_key: bool,
    /// Why a setting that seems absent may not be.
    pub doubt: Option<DiskError>,
}

impl Profile {
    /// The default profile need not exist.
    pub fn read(name: &str, environment: &Environment) -> Result<Self> {
        let (mut profile, mut looked_in) = (Self::default(), Vec::new());
        let [config, credentials] = [
            ("aws_config_file", "config"),
            ("aws_shared_credentials_file", "credentials"),
        ]
        .map(|(variable, usual)| {
            let named = environment.variables.get(variable);
            let path = named.map(|path| environment.expand(path));
            let path = path.or_else(|| {
                let home = environment.home().inspect_err(|error| {
                    profile.doubt = Some(DiskError::Failed(format!(
                        "the password database does not say where the AWS files are ({error}); set HOME"
                    )));
                });
                Some(home.ok()??.join(".aws").join(usual))
            })?;
            looked_in.push(shown(&path));
            let file = read_file(&path, named.is_some());
            profile.doubt = profile.doubt.take().or(file.as_ref().err().cloned());
            file.ok()
        });
        let [config, credentials] = [config, credentials].map(Option::unwrap_or_default);
        let stored = credentials.profile(name);
        profile.has_stored_key = stored.contains_key("aws_access_key_id");
        profile.entries = config.profile(name).into_iter().chain(stored).collect();
        if profile.entries.is_empty() && name != "default" {
            return Err(profile.doubt.unwrap_or(DiskError::Failed(format!(
                "there is no AWS profile {} in {}",
                printable(name.as_bytes()),
                match looked_in.is_empty() {
                    true => "any file, as this user has no home directory".into(),
                    false => looked_in.join(" or "),
                }
            ))));
        }
        if let Some(Setting { value, origin }) = profile.get("services") {
            let section = config.services(value).or(credentials.services(value));
            let title = printable(value.as_bytes());
            let missing =
                || DiskError::Failed(format!("{origin}: there is no section [services {title}]"));
            profile.services = section.cloned().ok_or_else(missing)?;
        }
        if profile.doubt.is_none() && profile.endpoint().is_none() {
            profile.doubt = profile
                .misspelt_endpoint()
                .or_else(|| unused_endpoint(&config));
        }
        Ok(profile)
    }

    pub fn get(&self, name: &str) -> Option<&Setting> {
        self.entries.get(name).filter(|it| !it.value.is_empty())
    }

    pub fn endpoint(&self) -> Option<&Setting> {
        let sections = [&self.services, &self.entries].into_iter();
        let entries = sections.flat_map(|section| ENDPOINT_ENTRIES.map(|name| section.get(name)));
        entries.flatten().find(|it| !it.value.is_empty())
    }

    /// An entry that was surely meant to give the endpoint, and does not.
    fn misspelt_endpoint(&self) -> Option<DiskError> {
        let is_near = |name: &str| {
            let name = name.strip_prefix("s3.").unwrap_or(name);
            let is_close = strsim::levenshtein(name, "endpoint_url") <= "_url".len();
            !name.contains('.')
                && (is_close || name.split_whitespace().any(|word| word == "endpoint_url"))
        };
        let mut entries = self.services.iter().chain(&self.entries);
        let (_, setting) = entries.find(|(name, _)| is_near(name))?;
        Some(DiskError::Failed(format!(
            "{}: write endpoint_url = https://HOST[:PORT], or for Amazon remove the line",
            setting.origin
        )))
    }
}

/// An endpoint that was written for some profile, which then does not name it.
fn unused_endpoint(config: &File) -> Option<DiskError> {
    let (name, setting) = (config.unused_services())
        .find_map(|(name, section)| Some((name, section.get(ENDPOINT_ENTRIES[0])?)))?;
    Some(DiskError::Failed(format!(
        "{}: no profile uses this endpoint; add services = {} to one, or for Amazon remove the line",
        setting.origin,
        printable(name.as_bytes())
    )))
}

/// A file that is absent is empty, unless a variable names it or a symlink leads to it.
fn read_file(path: &Path, is_named: bool) -> Result<File> {
    match read_bytes(path) {
        Ok(bytes) => File::parse(&shown(path), &bytes).map_err(DiskError::Failed),
        Err(error) if is_absent(path, &error) && !is_named => Ok(File::default()),
        Err(error) => Err(cannot_read(path, &error)),
    }
}

fn is_absent(path: &Path, error: &std::io::Error) -> bool {
    let is_dangling = |path: &Path| path.is_symlink() && !path.exists();
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        && !path.ancestors().any(is_dangling)
}

pub fn read_bytes(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    (std::fs::File::open(path)?.take(LONGEST_FILE_BYTES)).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn cannot_read(path: &Path, error: &std::io::Error) -> DiskError {
    let text = format!("cannot read {}: {error}", shown(path));
    match is_shortage(error) {
        true => DiskError::Exhausted(text),
        false => DiskError::Failed(text),
    }
}

pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}
