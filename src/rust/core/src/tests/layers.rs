use std::fs;
use std::path::{Path, PathBuf};

/// The source files of a module, given its path without an extension.
fn sources(module: &Path) -> Vec<PathBuf> {
    match fs::read_dir(module) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![module.with_extension("rs")],
    }
}

/// Fails if a module of the crate at `root` names one that comes later in `layers`.
fn assert_one_way(root: &Path, layers: &[&str]) {
    for (position, layer) in layers.iter().enumerate() {
        for file in sources(&root.join(layer)) {
            let text = fs::read_to_string(&file).unwrap();
            for later in &layers[position + 1..] {
                assert!(!text.contains(&format!("crate::{later}")), "{file:?} uses {later}");
            }
        }
    }
}

#[test]
fn the_core_runs_one_way() {
    let layers: Vec<&str> = include_str!("../lib.rs")
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    assert!(layers.contains(&"deletion"));
    assert_one_way(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &layers);
}

#[test]
fn the_bindings_run_one_way() {
    let layers = [
        "failure",
        "r_api",
        "arguments",
        "family",
        "clusters",
        "description",
        "host",
        "reply",
        "targets",
        "variance",
        "job",
        "deletion",
        "fitting",
        "geometry",
        "reversal",
        "search",
        "faults",
    ];
    assert_one_way(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../src"), &layers);
}
