use std::fs;
use std::path::{Path, PathBuf};

/// The source files of a module, given its path without an extension.
fn sources(module: &Path) -> Vec<PathBuf> {
    match fs::read_dir(module) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![module.with_extension("rs")],
    }
}

fn is_test(root: &Path, file: &Path) -> bool {
    file.strip_prefix(root).unwrap().with_extension("").iter().any(|part| part == "tests")
}

/// Fails if a module of the crate at `root` names one that comes later in `layers`.
fn assert_one_way(root: &Path, layers: &[&str]) {
    for (position, layer) in layers.iter().enumerate() {
        for file in sources(&root.join(layer)).into_iter().filter(|file| !is_test(root, file)) {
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
        "host",
        "arguments",
        "family",
        "clusters",
        "panel",
        "description",
        "reply",
        "targets",
        "variance",
        "job",
        "deletion",
        "leave_out",
        "fitting",
        "geometry",
        "reversal",
        "search",
        "faults",
    ];
    assert_one_way(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../src"), &layers);
}

/// Fails if some modules of a `folder`, or of any within it, import each other in a circle.
fn assert_no_circle(folder: &Path) {
    let Ok(entries) = fs::read_dir(folder) else { return };
    let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let mut left: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    left.retain(|path| !["mod", "lib", "tests"].contains(&&*name(path)));
    left.iter().for_each(|module| assert_no_circle(module));
    let uses = |module: &Path, other: &Path| {
        let parent = if module.is_dir() { name(folder) } else { "super".to_owned() };
        let import = format!("{parent}::{}::", name(other));
        sources(module).iter().any(|file| fs::read_to_string(file).unwrap().contains(&import))
    };
    let is_leaf = |x: &PathBuf, left: &[PathBuf]| left.iter().all(|y| x == y || !uses(x, y));
    while let Some(leaf) = left.iter().position(|module| is_leaf(module, &left)) {
        left.remove(leaf);
    }
    assert!(left.is_empty(), "there is a circle among {left:?}");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_no_circle(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
}
