//! The list after `-o`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::Args;

use crate::cli::exit::usage_error;
use crate::fuse::{self, Flags};
use crate::text::printable;

/// These speak to mount(8) or systemd, ask for what is always so, or mean nothing on FUSE.
const IGNORED: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "-netdev",
    "nouser",
    "nousers",
    "noowner",
    "nogroup",
    "comment",
    "helper",
    "uhelper",
    "silent",
    "loud",
    "default-permissions",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "mand",
    "nomand",
    "acl",
    "user-xattr",
    // mount(8) copies these from the mount table to a remount.
    "user-id",
    "group-id",
    "seclabel",
];
/// For mount(8) each of these lets users mount, and implies `nosuid` and `nodev`.
const FOR_USERS: &[&str] = &["user", "users", "owner", "group"];
const CONTEXTS: &[&str] = &["context", "fscontext", "defcontext", "rootcontext"];

#[derive(Debug, Default)]
pub struct Options {
    pub kernel: fuse::Options,
    /// The options that stand for flags of `qcfs mount`, as those flags.
    pub flags: Vec<OsString>,
    named: Named,
}

/// Which choices an option has made, one way or the other.
#[derive(Debug, Default)]
struct Named {
    suid: bool,
    dev: bool,
    atime: bool,
}

impl Options {
    pub fn parse(lists: &[OsString]) -> anyhow::Result<Self> {
        let mut options = Self::default();
        let mut items = lists.iter().flat_map(|list| split(list)).peekable();
        while let Some(item) = items.next() {
            let (name, value) = name_and_value(item);
            let mut value = value.map(OsStr::to_owned);
            // The comma in `code=qc-mbr:k=3,d=2` belongs to the code.
            let is_parameter = |next: &&OsStr| ["k", "d"].contains(&&*name_and_value(next).0);
            if let Some(spec) = value.as_mut().filter(|_| name == "code") {
                spec.extend(
                    items
                        .next_if(is_parameter)
                        .iter()
                        .flat_map(|p| [",".as_ref(), *p]),
                );
            }
            if name == "remount" {
                return Err(usage_error(
                    "qcfs mount does not remount; run `mount -o remount,OPTIONS MOUNTPOINT`",
                ));
            }
            if !options.set(&name, value.as_deref()) {
                let item = printable(item.as_bytes());
                return Err(usage_error(format!(
                    "unknown option {item}; `qcfs mount --help` lists them"
                )));
            }
        }

        Ok(options)
    }

    /// For a remount: keeps what no option has spoken of, and mount(8) may have left out.
    pub fn default_to(&mut self, present: Flags) {
        let flags = &mut self.kernel.flags;
        flags.suid |= present.suid && !self.named.suid;
        flags.dev |= present.dev && !self.named.dev;
        if !self.named.atime {
            flags.atime = present.atime;
        }
    }

    /// Whether `assume_privileges` would change anything, and is allowed to.
    pub fn could_assume_privileges(&self) -> bool {
        let (named, flags) = (&self.named, self.kernel.flags);
        let is_settled = (named.suid || flags.suid) && (named.dev || flags.dev);
        !is_settled && rustix::process::geteuid().is_root()
    }

    /// mount(8) before 2.39 passes on `nosuid` and `nodev`, and never their opposites.
    pub fn assume_privileges(&mut self) {
        self.kernel.flags.suid |= !self.named.suid;
        self.kernel.flags.dev |= !self.named.dev;
    }

    /// False if there is no such option.
    fn set(&mut self, name: &str, value: Option<&OsStr>) -> bool {
        let (kernel, named) = (&mut self.kernel, &mut self.named);
        match (name, value) {
            (_, None) if kernel.flags.set(name) => {
                named.suid |= name.ends_with("suid");
                named.dev |= name.ends_with("dev");
                named.atime |= name.ends_with("atime") && !name.ends_with("diratime");
            }
            _ if FOR_USERS.contains(&name) => (named.suid, named.dev) = (true, true),
            ("allow-other", None) => kernel.allow_other = true,
            (_, Some(value)) if CONTEXTS.contains(&name) && !value.as_bytes().contains(&b'"') => {
                (kernel.contexts).push((name.into(), value.to_string_lossy().into_owned()));
            }
            ("fsname", Some(value)) => kernel.fsname = value.to_string_lossy().into_owned(),
            _ if is_flag(name) => {
                let mut flag = OsString::from(format!("--{name}"));
                flag.extend(value.iter().flat_map(|value| ["=".as_ref(), *value]));
                self.flags.push(flag);
            }
            _ => {
                return IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-");
            }
        }
        true
    }
}

fn is_flag(name: &str) -> bool {
    let command = super::Args::augment_args(clap::Command::new("mount"));
    let mut flags = command.get_arguments().filter(|flag| !flag.is_hide_set());
    flags.any(|flag| flag.get_long() == Some(name))
}

/// Whether the name is an option, with a value or without.
pub fn is_known(name: &str) -> bool {
    name == "remount"
        || [None, Some("".as_ref())]
            .iter()
            .any(|&v| Options::default().set(name, v))
}

/// Splits at the commas outside double quotes, as mount(8) does.
pub fn split(list: &OsStr) -> impl Iterator<Item = &OsStr> {
    let mut quoted = false;
    let items = list.as_bytes().split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    });
    items.map(OsStr::from_bytes)
}

/// The name comes with `-` for `_`, and the value without its quotes.
pub fn name_and_value(item: &OsStr) -> (String, Option<&OsStr>) {
    let mut parts = item.as_bytes().splitn(2, |&byte| byte == b'=');
    let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let value = parts.next().map(|value| match value {
        [b'"', inner @ .., b'"'] => inner,
        _ => value,
    });
    (name.trim().replace('_', "-"), value.map(OsStr::from_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> anyhow::Result<Options> {
        Options::parse(&[list.into()])
    }

    #[test]
    fn settings_become_flags() {
        let options =
            parse(r#"no_repair,rate=50M,on-event="a, b",code=qc-mbr:k=3,d=2,ro"#).unwrap();
        let flags = [
            "--no-repair",
            "--rate=50M",
            "--on-event=a, b",
            "--code=qc-mbr:k=3,d=2",
        ];
        assert_eq!(options.flags, flags);
        assert!(options.kernel.flags.read_only);
    }

    #[test]
    fn the_last_option_wins_and_those_for_others_are_ignored() {
        let options = parse("ro,noatime,_netdev,nofail,x-systemd.after=/a,rw,").unwrap();
        let flags = options.kernel.flags;
        assert!(
            !flags.read_only && flags.atime == crate::fs::Atime::Never && options.flags.is_empty()
        );
    }

    #[test]
    fn a_mistyped_option_is_refused() {
        for list in ["r0", "ro=0", "detached", "remount", "fsname"] {
            assert!(parse(list).is_err(), "{list}");
        }
    }
}
