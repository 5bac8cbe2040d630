//! Crashes, rot, and disks that go and come back, on real mounts. `docs/failures.md` says what each
//! of these should lead to.

#[path = "../common/mod.rs"]
mod common;
mod support;

mod behind;
mod control_channel;
mod control_characters;
mod crash;
mod flapping;
mod foreign;
mod going_back;
mod gone;
mod hanging;
mod hosts;
mod interrupted_repair;
mod last_copy;
mod log;
mod lost_data;
mod lost_metadata;
mod mixed_up;
mod not_mounted;
mod own_faults;
mod read_only;
mod rot;
mod scrub;
mod spares;
mod split;
mod too_small;
mod unresponsive;
