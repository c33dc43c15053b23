//! Each module may use only the modules below it. docs/architecture.md has the same lists.

#![allow(clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

use std::{
    fs,
    path::{Path, PathBuf},
};

/// A folder, and its modules from the top down. The modules in one string may not use each other.
const LAYERS: [(&str, &[&str]); 4] = [
    ("src", &["commands", "output"]),
    (
        "control/src",
        &[
            "daemon fuzzing",
            "api doctor",
            "border route_server",
            "route_client",
            "evpn",
            "underlay",
            "fib",
            "config",
            "bgp",
            "encap",
            "dense_map event proto sys",
        ],
    ),
    (
        "control/src/evpn",
        &[
            "simulation",
            "queries",
            "engine",
            "irb multihoming pbb teaching",
            "bridge",
            "paths",
            "context",
            "rib",
            "timers",
            "free_ids keys limit_warning",
        ],
    ),
    (
        "dataplane/src",
        &[
            "runtime fuzzing",
            "host worker",
            "forward",
            "links",
            "channel",
            "telemetry",
            "tables",
            "dpdk",
            "wire",
            "encap",
            "address cache doorbell packet rate_limit",
        ],
    ),
];

/// The one item that a crate's root defines for all its modules.
const ROOT_ITEM: &str = "Error";

#[test]
fn no_module_uses_one_above_or_beside_it() {
    let mut faults = Vec::new();
    for (folder, layers) in LAYERS {
        let depth =
            |name: &str| layers.iter().position(|layer| layer.split(' ').any(|m| m == name));
        let parent = module_of(Path::new(folder));
        for file in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)) {
            let module = module_of(&file);
            // A folder's own `mod.rs` or `lib.rs` gathers all its modules.
            let Some(user) = module.get(parent.len()) else { continue };
            let own_depth = depth(user).unwrap_or_else(|| panic!("add {folder}/{user} to LAYERS"));

            for path in paths_in(&fs::read_to_string(&file).unwrap(), &module) {
                let Some([used, ..]) = path.strip_prefix(&parent[..]) else { continue };
                // A name that is no module is a re-export, behind which anything could hide.
                let is_allowed = used == user || used == ROOT_ITEM || depth(used) > Some(own_depth);
                if !is_allowed && !is_test(&module) {
                    faults.push(format!("{} uses crate::{}", file.display(), path.join("::")));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn paths_are_found_in_nested_lists_and_through_super() {
    let code = "use crate::{a::{b, c as d}, e};\nuse super::super::f; // crate::g\nlet h = crate::i::j(k);";
    let found = paths_in(code, &["x", "y", "z"].map(String::from));
    let found: Vec<_> = found.iter().map(|path| path.join("::")).collect();
    assert_eq!(found, ["a::b", "a::c", "e", "x::f", "i::j"]);
}

/// Tests may use whatever they need to set themselves up.
fn is_test(module: &[String]) -> bool {
    module.iter().any(|name| name == "tests" || name == "simulation")
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// Returns the path of a file's module within its crate.
fn module_of(file: &Path) -> Vec<String> {
    let file = file.with_extension("");
    let names = file.iter().rev().map(|name| name.to_str().unwrap().to_owned());
    let mut names: Vec<_> = names.take_while(|name| name != "src").collect();
    names.retain(|name| !["mod", "lib", "main"].contains(&name.as_str()));
    names.reverse();
    names
}

/// Returns every path that starts with `crate` or `super`, as a path from the crate's root.
fn paths_in(code: &str, module: &[String]) -> Vec<Vec<String>> {
    // Inside a file's own test module, `super` is the file itself.
    let code = code.split("\nmod tests {").next().unwrap();
    let lines = code.lines().map(|line| line.split("//").next().unwrap());
    let mut code = lines.collect::<Vec<_>>().join(" ").replace("::", " :: ");
    for mark in "{}()[]<>,;&|$!=".chars() {
        code = code.replace(mark, &format!(" {mark} "));
    }
    let tokens: Vec<_> = code.split_whitespace().collect();

    let (mut rest, mut paths) = (&tokens[..], Vec::new());
    while let Some((_, next)) = rest.split_first() {
        match rest {
            ["crate" | "super", "::", ..] => rest = read_tree(rest, module.to_vec(), &mut paths),
            _ => rest = next,
        }
    }
    paths
}

/// Reads one path or one braced list of them, and returns the tokens that follow it.
fn read_tree<'a>(
    mut tokens: &'a [&'a str],
    mut path: Vec<String>,
    paths: &mut Vec<Vec<String>>,
) -> &'a [&'a str] {
    if tokens[0] == "{" {
        while tokens[0] != "}" && tokens[1] != "}" {
            tokens = read_tree(&tokens[1..], path.clone(), paths);
        }
        return &tokens[if tokens[0] == "}" { 1 } else { 2 }..];
    }
    match tokens[0] {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        name => path.push(name.to_owned()),
    }
    match &tokens[1..] {
        ["::", rest @ ..] => read_tree(rest, path, paths),
        ["as", _, rest @ ..] | rest => {
            paths.push(path);
            rest
        }
    }
}
