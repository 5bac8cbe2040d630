//! `qcfs codes`, run as a user would. Nothing here needs a mount.

#[path = "common/mod.rs"]
mod common;

use std::fs;
use std::path::Path;
use std::process::Command;

use common::{QCFS, Ran, run};
use serde_json::{Value, json};

fn codes_in(directory: &Path, arguments: &str) -> Ran {
    run(Command::new(QCFS)
        .arg("codes")
        .args(arguments.split_whitespace())
        .current_dir(directory))
}

fn codes(arguments: &str) -> Ran {
    codes_in(&std::env::temp_dir(), arguments)
}

fn entry<'a>(report: &'a Value, spec: &str) -> &'a Value {
    let mut codes = report["codes"].as_array().unwrap().iter();
    codes
        .find(|code| code["spec"] == spec)
        .unwrap_or_else(|| panic!("no {spec} in {report}"))
}

#[test]
fn the_list_gives_each_code_its_capacity_and_repair_cost() {
    let report = codes("--disks 8 --json").succeeds().json();
    // Usable, can lose, least read, then the helpers, reads, traffic and bound of the least sent.
    for (spec, expected) in [
        ("qc-msr", json!([0.5, 4, 2.5, 5, 2.5, 2.5, 2.5])),
        ("rs:k=6", json!([0.75, 2, 6.0, 6, 6.0, 6.0, 6.0])),
        ("wise:k=6", json!([0.75, 2, 3.75, 7, 3.75, 3.75, 3.5])),
        ("any-msr:k=4", json!([0.5, 4, 4.0, 5, 4.5, 2.5, 2.5])),
        ("qc-mbr:k=3,d=2", json!([0.25, 5, 1.0, 2, 1.0, 1.0, null])),
        ("rbt-mbr:k=7", json!([0.5, 1, 1.0, 7, 1.0, 1.0, 1.0])),
    ] {
        let fields = [
            "/usable",
            "/can_lose",
            "/least_read/read_per_byte",
            "/least_sent/helpers",
            "/least_sent/read_per_byte",
            "/least_sent/sent_per_byte",
            "/cut_set_bound",
        ];
        assert_eq!(
            json!(fields.map(|field| entry(&report, spec).pointer(field))),
            expected,
            "{spec}"
        );
    }
    let picks: Vec<_> = report["picks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|pick| &pick["spec"])
        .collect();
    assert_eq!(
        picks,
        ["qc-msr", "rs:k=7", "wise:k=6", "wise:k=4", "rbt-mbr:k=4"]
    );
    assert_eq!(codes("list --disks 8 --json").json(), report);
    codes("--disks 7")
        .succeeds()
        .says("near-msr:k=4      the least repair traffic");
    codes("--disks 255").succeeds().says("--all lists them");
}

#[test]
fn explain_uses_the_papers_notation() {
    codes("explain QC-MSR --disks 6")
        .succeeds()
        .says("ρ0 = v1 + v2 + 2·v3")
        .says("disk 5 sends    ρ5")
        .says("v0 = v1 + 2·v2 + ρ5");
    codes("explain any-msr:k=3 --disks 5 --lost 1")
        .succeeds()
        .says("it now stores   c[1,0] = f1");
    codes("explain rbt-mbr:k=3 --disks 5")
        .succeeds()
        .says("no arithmetic");
    codes("explain qc-mbr:k=2,d=2 --lost 5")
        .succeeds()
        .says("disk 4 sends    v4");
    codes("explain rs:k=2 --disks 3")
        .succeeds()
        .says("c0 = c1 + c2");
    let near = codes("explain near-msr:k=4 --disks 7 --lost 6 --json")
        .succeeds()
        .json();
    assert_eq!(
        (&near["field"], near["helpers"].as_array().unwrap().len()),
        (&json!(8), 6)
    );
}

#[test]
fn the_plot_has_the_corners_of_equation_1_and_is_the_one_in_the_docs() {
    let directory = tempfile::tempdir().unwrap();
    let report = codes_in(directory.path(), "plot --json").succeeds().json();
    let corners = [25.0, 29.0, 32.0, 34.0, 35.0].into_iter().zip(5..);
    let corners =
        corners.map(|(data, alpha)| json!({"alpha": f64::from(alpha) / data, "gamma": 9.0 / data}));
    let corners: Value =
        serde_json::from_str(&json!(corners.collect::<Vec<_>>()).to_string()).unwrap();
    assert_eq!(report["curve"], corners);
    assert_eq!(entry(&report, "rbt-mbr:k=5")["gamma"], corners[4]["gamma"]);

    let svg = fs::read_to_string(directory.path().join("tradeoff-10-5-9.svg")).unwrap();
    assert!(
        svg == include_str!("../docs/tradeoff.svg"),
        "run qcfs codes plot -o docs/tradeoff.svg"
    );
    codes("plot --disks 2 -o -").succeeds().says("qc-msr (d=1)");
    codes_in(directory.path(), "plot -o missing/plot.svg")
        .exits(1)
        .says("missing/plot.svg");
}

#[test]
fn verify_accepts_what_search_finds_and_notices_a_change() {
    let directory = tempfile::tempdir().unwrap();
    let verify = |bytes: &[u8]| {
        fs::write(directory.path().join("code.json"), bytes).unwrap();
        codes_in(directory.path(), "verify --file code.json")
    };
    let search = "search qc-msr --disks 10 --seed 3 --seconds 600 --json";
    let found = codes(search).succeeds();
    assert_eq!(
        codes(search).stdout,
        found.stdout,
        "the seed fixes the result"
    );
    verify(found.stdout.as_bytes())
        .succeeds()
        .says("252 choices");
    let marked = format!("\u{feff}{}", found.stdout);
    verify(marked.as_bytes()).succeeds();
    verify(
        &marked
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .succeeds();

    let mut near = codes("search near-msr:k=2 --disks 7 --seconds 600 --json")
        .succeeds()
        .json();
    assert_eq!(near["sum_beta"], 6);
    verify(near.to_string().as_bytes())
        .succeeds()
        .says("Σβ = 6");
    near["code"]["near-msr"]["sends"][0] = json!([]);
    verify(near.to_string().as_bytes())
        .exits(1)
        .says("does not rebuild");
    near["code"]["near-msr"]["bits"] = json!(200);
    verify(near.to_string().as_bytes())
        .exits(2)
        .says("out of range");
    verify(b"{\"code\": 3")
        .exits(1)
        .says("qcfs codes search --json");
}

#[test]
fn verify_checks_shipped_codes_and_typed_coefficients() {
    let report = codes("verify qc-mbr:k=4,d=4 --disks 10 --json")
        .succeeds()
        .json();
    assert_eq!(report["proof"], json!({"subsets": 210, "exhaustive": true}));
    codes("verify rs:k=20 --disks 40").succeeds().says("sample");
    codes("verify --zeta (1, 1, 2) --field 5").succeeds();
    codes("verify --zeta 1 164 152 163 86 84")
        .succeeds()
        .says("924 choices");
    codes("verify --zeta 1,1,1")
        .exits(1)
        .says("do not hold everything");
}

#[test]
fn search_stops_at_its_limit_and_cites_the_theorem() {
    codes("search qc-msr --disks 24 --seconds 0")
        .exits(1)
        .says("Found nothing");
    for (field, exists) in [(2, false), (3, false), (4, false), (5, true), (7, true)] {
        let search = format!("search qc-msr --disks 6 --field {field} --seconds 600 --json");
        let report = codes(&search).exits(i32::from(!exists)).json();
        assert_eq!(report["none_exists"], !exists, "GF({field})");
    }
    let parity = codes("search near-msr:k=6 --disks 7 --json").succeeds();
    assert_eq!(parity.json()["note"], Value::Null);
    codes("search near-msr:k=5 --disks 7 --seconds 0").says("no quasi-cyclic MSR code exists");
    codes("search near-msr:k=4 --disks 7")
        .succeeds()
        .says("Σβ = 6")
        .says("is MSR, so it lies outside");
}

#[test]
fn impossible_arguments_are_usage_errors() {
    for (arguments, message) in [
        ("--disks 1", "at least 2"),
        ("--disks 99999999999", "at most 255"),
        ("explain qc-mrs", "the nearest is qc-msr"),
        ("explain rs:k=99999999999999999999", "rs:k=5"),
        ("explain qc-msr --disks 7", "rs:k=4"),
        ("explain qc-msr --lost 6", "0 to 5"),
        (
            "explain near-msr:k=4 --disks 7 --lost 18446744073709551615",
            "0 to 6",
        ),
        ("plot -k 5 -d 4", "k ≤ d"),
        ("plot --disks 0", "at least 2"),
        ("search rs:k=3 --disks 6", "needs no search"),
        ("search qc-msr --disks 1000", "2 to 24"),
        ("search qc-msr --disks 6 --seconds nan", "number of seconds"),
        ("search near-msr:k=3 --disks 8", "such as 3, 5, 7"),
        ("search near-msr:k=9 --disks 7", "1 to 6"),
        (
            "search near-msr:k=3 --disks 7 --alpha 99999999999",
            "1 to 21",
        ),
        ("search near-msr:k=100 --disks 255 --alpha 2", "too large"),
        ("verify --zeta 1,1,5 --field 5", "0 to 4"),
        ("verify --zeta 1 --field 6", "prime"),
        ("verify --zeta 1,1,1,1,1,1,1,1,1,1,1,1,1", "too large"),
        ("verify", "required"),
    ] {
        codes(arguments).exits(2).says(message);
    }
}
