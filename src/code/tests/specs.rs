//! A SPEC as people type it, and the advice when it is refused.

use super::*;

fn refusal(spec: &str, n: usize) -> String {
    let built = spec.parse().and_then(|spec| Code::build(&spec, n));
    built.expect_err(spec).to_string()
}

#[test]
fn case_spaces_and_typography_do_not_matter() {
    for (typed, canonical) in [
        (" QC-MSR\r\n", "qc-msr"),
        ("qc msr", "qc-msr"),
        ("qc_msr:", "qc-msr"),
        ("\u{feff}qc\u{2013}msr", "qc-msr"),
        ("RS : K = 03", "rs:k=3"),
        ("rs k=3", "rs:k=3"),
        ("“rs：k＝３”", "rs:k=3"),
        ("Near MSR\u{a0}k=4", "near-msr:k=4"),
        ("qc-mbr: d=2, k=4", "qc-mbr:k=4,d=2"),
        ("qc-mbr:k=4:d=2;", "qc-mbr:k=4,d=2"),
    ] {
        assert_eq!(typed.parse::<Spec>().unwrap().to_string(), canonical);
    }
    assert_eq!(code("qc-msr:k=3", 6).spec(), "qc-msr");
}

#[test]
fn the_default_is_qc_msr_where_it_fits() {
    for (n, spec) in [
        (2, "qc-msr"),
        (3, "rs:k=2"),
        (7, "rs:k=4"),
        (18, "qc-msr"),
        (20, "rs:k=10"),
    ] {
        assert_eq!(Spec::default_for(n).unwrap().to_string(), spec);
    }
    assert!(
        [0, 1, 256, usize::MAX]
            .iter()
            .all(|&n| Spec::default_for(n).is_err())
    );
}

#[test]
fn a_refusal_names_the_cause_and_the_next_step() {
    for (spec, n, cause, advice) in [
        ("", 6, "no code is called", "qc-msr"),
        (
            "qc-mrs",
            6,
            "no code is called \"qc-mrs\"",
            "the nearest is qc-msr",
        ),
        ("reed-solomon:k=3", 6, "no code is called", "rs:k=K"),
        ("rs", 6, "rs needs k", "rs:k=K"),
        ("rs:3", 6, "rs has no parameter \"3\"", "rs:k=K"),
        ("rs:k=-1", 6, "whole number", "rs:k=K"),
        ("rs:k=2.5", 6, "whole number", "rs:k=K"),
        ("rs:k=1 2", 20, "no parameter \"2\"", "rs:k=K"),
        ("rs:k=2,k=3", 6, "twice", "rs:k=K"),
        ("rs:k=2,d=3", 6, "no parameter \"d\"", "rs:k=K"),
        ("qc-mbr:k=2", 6, "needs d", "k=K,d=D"),
        ("rs:k=0", 6, "at least 1", "fits is rs:k=1 "),
        (
            "rs:k=99999999999999999999999",
            6,
            "at most 5",
            "fits is rs:k=5 ",
        ),
        ("any-msr:k=6", 6, "at most 5", "fits is any-msr:k=5 "),
        ("qc-msr", 7, "even number", "fits is rs:k=4 "),
        ("qc-msr", 20, "2 to 18", "fits is rs:k=10 "),
        ("qc-msr:k=2", 6, "always has k=3", "fits is qc-msr "),
        ("qc-mbr:k=3,d=2", 10, "too small", "fits is qc-mbr:k=4,d=2 "),
        (
            "qc-mbr:k=2,d=3",
            7,
            "multiple of 4",
            "fits is qc-mbr:k=2,d=4 ",
        ),
        (
            "qc-mbr:k=3,d=99999999999999999999999",
            8,
            "d must be",
            "fits is qc-mbr:k=3,d=7 ",
        ),
        ("qc-mbr:k=3,d=3", 200, "4 to 24 disks", "fits is rs:k=3 "),
        ("rbt-mbr:k=3", 24, "3 to 23", "fits is rs:k=3 "),
        ("near-msr:k=4", 9, "(9,5)", "fits is near-msr:k=5 "),
        ("near-msr:k=4", 8, "(7,4)", "fits is any-msr:k=4 "),
        ("wise:k=5", 6, "2 to 4 more disks", "fits is wise:k=4 "),
        ("wise:k=2", 9, "2 to 4 more disks", "fits is wise:k=5 "),
        ("wise:k=23", 25, "at most 24", "fits is rs:k=23 "),
        ("rs:k=1", 1, "at least 2 disks", "mirror"),
        ("rs:k=3", 256, "at most 255", "several pools"),
    ] {
        let text = refusal(spec, n);
        assert!(
            text.contains(cause) && text.contains(advice),
            "{spec} on {n}: {text}"
        );
    }
}

#[test]
fn hostile_specs_are_refused_in_plain_text_with_advice_that_works() {
    let pieces = [
        ":",
        "k=",
        "d=",
        ",",
        "=",
        " ",
        "0",
        "2",
        "3",
        "4",
        "9",
        "-",
        "\u{1b}[2J",
        "\0",
        "é",
        "\u{202e}",
        "'",
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    let (mut built, mut advised) = (0, 0);
    for _ in 0..4000 {
        let (k, d, n) = (rng.usize(..12), rng.usize(..12), rng.usize(..11));
        let mut text = Spec::new(rng.choice(Family::ALL).unwrap(), k, d).to_string();
        for _ in 0..rng.usize(..4) {
            let (at, _) = rng.choice(text.char_indices().collect::<Vec<_>>()).unwrap();
            text.insert_str(
                at,
                &rng.choice(pieces)
                    .unwrap()
                    .repeat([1, 1, 1, 500][rng.usize(..4)]),
            );
        }
        match text.parse().and_then(|spec| Code::build(&spec, n)) {
            Ok(made) => {
                assert_eq!(code(&made.spec(), n), made);
                built += 1;
            }
            Err(error) => {
                let message = error.to_string();
                assert!(
                    message.len() < 600 && !message.contains(char::is_control),
                    "{message:?}"
                );
                if let Some((_, advice)) = message.split_once("fits is ") {
                    code(advice.split(' ').next().unwrap(), n);
                    advised += 1;
                }
            }
        }
    }
    assert!(
        built > 100 && advised > 100,
        "{built} built, {advised} advised"
    );
}
