//! Holds the layers, and the parts of the pool, to the order of the tables in the manual.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

type Names = Vec<String>;

/// For each module in the first column of the table under a heading, its row. The top one is 0.
fn rows(page: &str, heading: &str) -> BTreeMap<String, usize> {
    let page = fs::read_to_string(page).unwrap();
    let lines = page.split_once(heading).unwrap().1.lines();
    let table = lines
        .skip_while(|it| !it.starts_with('|'))
        .take_while(|it| it.starts_with('|'));
    let mut rows = BTreeMap::new();
    for (row, line) in table.enumerate() {
        let names = line
            .split('|')
            .nth(1)
            .unwrap()
            .split('`')
            .skip(1)
            .step_by(2);
        rows.extend(names.map(|name| (name.to_owned(), row)));
    }
    rows
}

/// Reads `a::b` or `a::{b, c::d}` off the front of the text.
fn parse(text: &mut &str, mut path: Names, found: &mut Vec<Names>) {
    *text = text.trim_start();
    if let Some(rest) = text.strip_prefix('{') {
        *text = rest;
        while !text.trim_start().starts_with('}') {
            parse(text, path.clone(), found);
            *text = text
                .trim_start_matches(|it| it != ',' && it != '}')
                .trim_start_matches(',');
        }
        *text = &text.trim_start()[1..];
        return;
    }
    let rest = text.trim_start_matches(|it: char| it.is_alphanumeric() || it == '_');
    match &text[..text.len() - rest.len()] {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "self" | "" => {}
        name => path.push(name.into()),
    }
    *text = rest.strip_prefix("::").unwrap_or(rest);
    match rest.starts_with("::") {
        true => parse(text, path, found),
        false => found.push(path),
    }
}

/// The paths from the top of the crate that a module's code names, in the ways that begin so.
fn paths(module: &Names, code: &str, starts: &[&str]) -> Vec<Names> {
    let mut found = Vec::new();
    for start in starts {
        for (at, _) in code
            .match_indices(start)
            .filter(|(at, _)| !code[..*at].ends_with("::"))
        {
            let mut text = code[at..].trim_start_matches("use ");
            parse(&mut text, module.clone(), &mut found);
        }
    }
    found
}

/// Each module below a directory of `src` with its code, less comments and tests.
fn modules(directory: &Path, found: &mut Vec<(Names, String)>) {
    for path in fs::read_dir(directory)
        .unwrap()
        .map(|it| it.unwrap().path())
    {
        let stem = path.with_extension("");
        let names = stem
            .iter()
            .skip(1)
            .map(|it| it.to_str().unwrap().to_owned());
        let module: Names = names.filter(|name| name != "mod").collect();
        if ["tests", "testing", "contract", "model"].contains(&module.last().unwrap().as_str()) {
            continue;
        } else if path.is_dir() {
            modules(&path, found);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.split("\nmod tests {").next().unwrap().lines();
            let code: Vec<_> = lines
                .filter(|it| !it.trim_start().starts_with("//"))
                .collect();
            found.push((module, code.join("\n")));
        }
    }
}

/// The uses that do not point down, among the modules directly inside `parent`.
fn violations(
    parent: &[&str],
    rows: &BTreeMap<String, usize>,
    modules: &[(Names, String)],
) -> Names {
    let inside = |path: &Names| {
        path.get(parent.len())
            .filter(|_| path[..parent.len()] == *parent)
            .cloned()
    };
    // A name that the parent imports stands for the module that it comes from.
    let mut origins = BTreeMap::new();
    for (module, code) in modules.iter().filter(|(module, _)| module == parent) {
        for path in paths(module, code, &["use "]) {
            origins.extend(inside(&path).map(|origin| (path.last().unwrap().clone(), origin)));
        }
    }
    let mut found = Vec::new();
    for (module, code) in modules {
        let Some(user) = inside(module) else { continue };
        let row = rows
            .get(&user)
            .unwrap_or_else(|| panic!("the manual lacks {user}"));
        // The first row is the whole, whose files share one type.
        let is_top = Some(row) == rows.values().min();
        for used in paths(module, code, &["crate::", "super::"])
            .iter()
            .filter_map(inside)
        {
            let used = origins.get(&used).unwrap_or(&used);
            if !is_top && *used != user && rows.get(used).is_none_or(|other| other <= row) {
                found.push(format!("{} uses {used}", module.join("::")));
            }
        }
    }
    found
}

fn sources() -> Vec<(Names, String)> {
    let mut found = Vec::new();
    modules(Path::new("src"), &mut found);
    let is_product = |name: &str| !["lib", "main", "fuzz", "simulation"].contains(&name);
    found.retain(|(module, _)| is_product(&module[0]));
    found
}

fn parts() -> BTreeMap<String, usize> {
    rows("docs/contributing.md", "## The parts of the pool")
}

#[test]
fn layers_use_only_those_below_them() {
    let layers = rows("docs/contributing.md", "## Layers");
    assert_eq!(violations(&[], &layers, &sources()), [""; 0]);
}

#[test]
fn parts_use_only_those_below_them() {
    assert_eq!(violations(&["pool"], &parts(), &sources()), [""; 0]);
}

#[test]
fn a_use_that_points_up_is_found_however_it_is_spelled() {
    for (code, used) in [
        (
            "use crate::{disk, pool::{Error, commit::{self, X}}};",
            "commit",
        ),
        ("fn f(_: super::super::reader::Reader) {}", "reader"),
        ("use crate::pool::Committer;", "commit"),
        ("impl crate::pool::Pool {}", "Pool"),
    ] {
        let mut modules = sources();
        modules.push((
            ["pool", "store", "new"].map(String::from).into(),
            code.into(),
        ));
        let found = violations(&["pool"], &parts(), &modules);
        assert!(
            found.contains(&format!("pool::store::new uses {used}")),
            "{code}: {found:?}"
        );
    }
}
