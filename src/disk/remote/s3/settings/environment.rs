//! The AWS variables, and the home directory in which the profile files are.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::LazyLock;

use nix::unistd::{Uid, User};

static FIRST_DIRECTORY: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::current_dir().unwrap_or_default());

/// Has relative paths in the AWS settings go on meaning what they do now, after a change of directory.
pub fn remember_directory() {
    LazyLock::force(&FIRST_DIRECTORY);
}

#[derive(Clone, Default)]
pub struct Environment {
    /// Names in lower case, and their values.
    pub variables: BTreeMap<String, String>,
    pub home: Option<PathBuf>,
}

impl Environment {
    pub fn of_process() -> Self {
        let variables = std::env::vars_os()
            .filter(|(name, value)| {
                name.as_encoded_bytes().starts_with(b"AWS_") && !value.is_empty()
            })
            .map(|(name, value)| {
                (
                    name.to_string_lossy().to_ascii_lowercase(),
                    value.to_string_lossy().into(),
                )
            });
        // At boot there is none, or the `/` that the kernel gives to init.
        let home = std::env::var_os("HOME").filter(|home| !home.is_empty() && home != "/");
        Self {
            variables: variables.collect(),
            home: home.map(PathBuf::from),
        }
    }

    /// The password database is asked only now, since it can hang.
    pub fn home(&self) -> nix::Result<Option<PathBuf>> {
        match &self.home {
            Some(home) => Ok(Some(home.clone())),
            None => Ok(User::from_uid(Uid::effective())?.map(|user| user.dir)),
        }
    }

    /// Expands `~`, `~USER` or `$HOME` at the start of a path, which no shell has seen if it
    /// comes from a unit or a profile, and makes the path absolute.
    pub fn expand(&self, path: &str) -> PathBuf {
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let home = match first {
            "~" | "$HOME" | "${HOME}" => self.home().ok().flatten(),
            _ => (first.strip_prefix('~')).and_then(|user| Some(User::from_name(user).ok()??.dir)),
        };
        home.map_or(FIRST_DIRECTORY.join(path), |home| {
            home.join(rest.trim_start_matches('/'))
        })
    }
}
