//! The flags that every mount has, whatever its filesystem.

use rustix::mount::MountFlags;

use crate::fs::Atime;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub read_only: bool,
    /// Honour setuid and setgid bits. Only root may.
    pub suid: bool,
    /// Let device nodes be opened. Only root may.
    pub dev: bool,
    pub noexec: bool,
    pub nosymfollow: bool,
    /// Make every change durable before its call returns.
    pub sync: bool,
    /// Make every change to a directory durable before its call returns.
    pub dirsync: bool,
    pub atime: Atime,
    pub nodiratime: bool,
}

impl Flags {
    /// Applies an option of mount(8). False if it is not one of these.
    pub fn set(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "suid" | "nosuid" => self.suid = option == "suid",
            "dev" | "nodev" => self.dev = option == "dev",
            "exec" | "noexec" => self.noexec = option == "noexec",
            "symfollow" | "nosymfollow" => self.nosymfollow = option == "nosymfollow",
            "sync" | "async" => self.sync = option == "sync",
            "dirsync" => self.dirsync = true,
            "diratime" | "nodiratime" => self.nodiratime = option == "nodiratime",
            "noatime" => self.atime = Atime::Never,
            "relatime" => self.atime = Atime::Relative,
            "strictatime" => self.atime = Atime::Strict,
            "atime" if self.atime == Atime::Never => self.atime = Atime::Relative,
            "nostrictatime" if self.atime == Atime::Strict => self.atime = Atime::Relative,
            // These ask for the kernel's default, which is `relatime`.
            "atime" | "nostrictatime" | "norelatime" => {}
            _ => return false,
        }
        true
    }

    /// As mount(2) takes them.
    pub fn bits(self) -> MountFlags {
        let all = [
            (self.read_only, MountFlags::RDONLY),
            (!self.suid, MountFlags::NOSUID),
            (!self.dev, MountFlags::NODEV),
            (self.noexec, MountFlags::NOEXEC),
            (self.nosymfollow, MountFlags::NOSYMFOLLOW),
            (self.sync, MountFlags::SYNCHRONOUS),
            (self.dirsync, MountFlags::DIRSYNC),
            (self.atime == Atime::Never, MountFlags::NOATIME),
            (self.atime == Atime::Relative, MountFlags::RELATIME),
            (self.atime == Atime::Strict, MountFlags::STRICTATIME),
            (self.nodiratime, MountFlags::NODIRATIME),
        ];
        all.into_iter()
            .filter_map(|(on, bit)| on.then_some(bit))
            .collect()
    }
}
