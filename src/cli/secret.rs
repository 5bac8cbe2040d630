//! Getting a key from the user: from a file, a command or the terminal.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::output::shown;
use crate::pool::crypto::{Entropy, Keyring, Secret, SlotKey};
use crate::pool::{Key, Options, Refusal};

const MOST_BYTES: usize = 1 << 20;
const AGAIN: &str = "That is wrong. Passphrase: ";

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Encryption")]
pub struct KeyArgs {
    /// Read the key from FILE, or with - from standard input [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Take the key from what a shell command prints
    #[arg(long, value_name = "COMMAND", conflicts_with = "key_file")]
    key_command: Option<OsString>,
}

/// The key that the flags lead to, if any. A pipe can be read only once.
#[derive(Default)]
pub struct Given(Option<(Secret, String)>);

fn refusal(text: String) -> Refusal {
    Refusal::Other(text)
}

/// Comes before a key is in memory. It also keeps other processes of the user from reading that.
fn forbid_core_dumps() -> Result<(), Refusal> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .map_err(|error| refusal(format!("cannot turn core dumps off: {error}")))
}

/// Into memory that never grows, so that no copy stays behind.
fn read(mut input: impl Read) -> io::Result<Secret> {
    let (mut bytes, mut len) = (Zeroizing::new(vec![0; MOST_BYTES + 1]), 0);
    loop {
        match input.read(&mut bytes[len..]) {
            Ok(0) if len > MOST_BYTES => {
                return Err(io::Error::other("it is longer than 1 MiB, so it is no key"));
            }
            Ok(0) => return Ok(Secret::new(&bytes[..len])),
            Ok(count) => len += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

fn from_file(path: &Path) -> io::Result<Secret> {
    use std::os::fd::AsFd;
    // Standard input has a buffer that is never wiped.
    match path == Path::new("-") {
        true => read(File::from(io::stdin().as_fd().try_clone_to_owned()?)),
        false => read(File::open(path)?),
    }
}

fn from_command(command: &OsString) -> io::Result<Secret> {
    let mut child = Command::new("sh")
        .arg("-c")
        .arg(command)
        .stdout(Stdio::piped())
        .spawn()?;
    let secret = child
        .stdout
        .take()
        .map_or(Err(io::ErrorKind::BrokenPipe.into()), read);
    match child.wait()? {
        status if status.success() || secret.is_err() => secret,
        status => Err(io::Error::other(format!(
            "it failed ({status}); run it by itself to see why"
        ))),
    }
}

fn ask(prompt: &str, flags: &str) -> Result<Secret, Refusal> {
    forbid_core_dumps()?;
    let typed = rpassword::prompt_password(prompt).map(Zeroizing::new);
    let typed = typed.map_err(|_| {
        refusal(format!(
            "a key is needed, and there is no terminal to ask on; give {flags}"
        ))
    })?;
    Ok(Secret::new(typed.as_bytes()))
}

impl KeyArgs {
    pub fn of_file(key_file: Option<PathBuf>) -> Self {
        Self {
            key_file,
            key_command: None,
        }
    }

    pub fn read(&self) -> Result<Given, Refusal> {
        if self.key_file.is_some() || self.key_command.is_some() {
            forbid_core_dumps()?;
        }
        // The command is not shown, as it may hold the key.
        let (secret, source) = match (&self.key_file, &self.key_command) {
            (Some(path), _) => (from_file(path), format!("the key file {}", shown(path))),
            (None, Some(command)) => (from_command(command), "the key command".into()),
            (None, None) => return Ok(Given(None)),
        };
        match secret {
            Ok(secret) if secret.bytes().is_empty() => Err(refusal(format!(
                "{source} gave nothing but white space; put the key there"
            ))),
            Ok(secret) => Ok(Given(Some((secret, source)))),
            Err(error) => Err(refusal(format!("cannot use {source}: {error}"))),
        }
    }
}

impl Given {
    const FLAGS: &str = "--key-file FILE or --key-command COMMAND";

    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }

    /// Asks twice for a passphrase if there is none, and keeps it. `flags` could have given it.
    pub fn new_key(&mut self, flags: Option<&str>) -> Result<SlotKey, Refusal> {
        let (secret, _) = match &mut self.0 {
            Some(given) => given,
            none => {
                let flags = flags.unwrap_or(Self::FLAGS);
                let secret = ask("New passphrase: ", flags)?;
                if secret.bytes().is_empty() {
                    return Err(refusal(
                        "the passphrase is empty, and nothing has been changed; try again".into(),
                    ));
                } else if ask("The same again: ", flags)? != secret {
                    return Err(refusal(
                        "the two passphrases differ, and nothing has been changed; try again"
                            .into(),
                    ));
                }
                none.insert((secret, "the passphrase".into()))
            }
        };
        Ok(SlotKey::new(secret, &Entropy::default())?)
    }

    fn unlock(&self, keyring: &Keyring) -> Result<Key, Refusal> {
        let open = |secret: &Secret| {
            Ok::<_, Refusal>(
                keyring
                    .unlock(secret)?
                    .map(|(key, _)| Key::Given(Arc::new(key))),
            )
        };
        let wrong = |source: &str, oddity: Option<&str>| {
            let hint = oddity.map_or("try another".into(), |it| format!("note that {it}"));
            refusal(format!(
                "wrong key: {source} opens none of the pool's key slots. They are undamaged, and nothing has been written; {hint}"
            ))
        };
        if let Some((secret, source)) = &self.0 {
            return open(secret)?.ok_or_else(|| wrong(source, secret.oddity()));
        }
        for prompt in ["Passphrase: ", AGAIN, AGAIN] {
            if let Some(key) = open(&ask(prompt, Self::FLAGS)?)? {
                return Ok(key);
            }
        }
        Err(wrong("the passphrase", None))
    }

    /// Opens a pool, again with its key if it needs one. Unless a key was given, that is as `options` say.
    pub fn open<T>(
        &self,
        options: &Options,
        open: impl Fn(&Options) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let key = if self.is_some() {
            Key::Expected
        } else {
            options.key.clone()
        };
        match open(&Options {
            key,
            ..options.clone()
        }) {
            Err(Refusal::Locked(keyring)) => open(&Options {
                key: self.unlock(&keyring)?,
                ..options.clone()
            }),
            opened => opened,
        }
    }
}
