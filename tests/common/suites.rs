//! The outside suites, for a pool that root has mounted with `allow_other,suid,dev`.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Need, Pool, Tree, is_met, run};

const PJDFSTEST_SETTINGS: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/scripts/settings/pjdfstest.toml"
);
const FSX_SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/settings/fsx.toml");
const CASES: usize = 382;

/// A program that `scripts/test` installs, by its path there or else by its name.
fn tool(name: &'static str) -> Option<PathBuf> {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("target/tools/bin")
        .join(name);
    match installed.is_file() {
        true => Some(installed),
        false => is_met(Need::Program(name)).then(|| name.into()),
    }
}

/// The settings leave out remounting and a second filesystem, on ext4 too. The case for the most
/// links asks the C library, which knows that limit for no FUSE filesystem; `limits` has it instead.
fn may_be_skipped(case: &str) -> bool {
    ["::erofs_", "::exdev_", "link::link_count_max"]
        .iter()
        .any(|part| case.contains(part))
}

pub fn passes_pjdfstest(pool: &Pool) {
    let Some(program) = tool("pjdfstest") else {
        return;
    };
    let ran = run(Command::new(program)
        .args(["-c", PJDFSTEST_SETTINGS, "-p"])
        .arg(&pool.mnt)
        .env("NO_COLOR", "1"))
    .succeeds();
    let ending = |word| {
        ran.stdout
            .lines()
            .filter(move |line| line.trim_end().ends_with(word))
    };
    let skipped: Vec<_> = ending(" skipped")
        .filter(|case| !may_be_skipped(case))
        .collect();
    assert_eq!(skipped, [""; 0]);
    assert!(ending(" ok").count() >= CASES, "{}", ran.stdout);
    ran.says("Summary: 0 failed");
}

pub fn passes_fsx(pool: &mut Pool, seeds: [u64; 4], operations: usize) {
    let Some(program) = tool("fsx") else { return };
    let operations = &operations.to_string();
    std::thread::scope(|scope| {
        for seed in seeds.map(|seed| seed.to_string()) {
            let mut fsx = Command::new(&program);
            fsx.args(["-f", FSX_SETTINGS, "-N", operations, "-S", &seed, "-P"]);
            fsx.arg(pool.root()).arg(pool.path(&seed));
            scope.spawn(move || {
                run(&mut fsx)
                    .succeeds()
                    .says("All operations completed A-OK")
            });
        }
    });
    // Most of what it read came from the kernel's cache.
    let cached = Tree::of(&pool.mnt);
    pool.remount();
    cached.assert_at(&pool.mnt);
}
