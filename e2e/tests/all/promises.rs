//! The security page names a test for each promise, and those tests exist.

use std::{fs, path::Path};

fn rust_source(folder: &Path) -> String {
    let read = |path: &Path| match path.extension() {
        _ if path.is_symlink() || path.ends_with("node_modules") => String::new(),
        _ if path.is_dir() => rust_source(path),
        Some(extension) if extension == "rs" => fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    fs::read_dir(folder).unwrap().map(|entry| read(&entry.unwrap().path())).collect()
}

#[test]
fn every_promise_names_a_test_that_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let source = ["node", "gateway", "e2e/tests"].map(|folder| rust_source(&root.join(folder))).concat();
    let page = fs::read_to_string(root.join("docs/security.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("What is promised")).unwrap();
    let promises =
        Vec::from_iter(section.lines().filter(|line| line.starts_with("| ") && !line.starts_with("| Promise")));
    assert!(!promises.is_empty());
    for promise in promises {
        let held_by = promise.rsplit(" | ").next().unwrap();
        let tests = Vec::from_iter(held_by.split('`').skip(1).step_by(2));
        assert!(!tests.is_empty(), "no test is named: {promise}");
        for test in tests {
            assert!(source.contains(&format!("fn {test}()")), "there is no test {test}");
        }
    }
}
