//! Every metric in the source is served from the start, is described, and is in the manual.

use std::{collections::BTreeSet, fs, path::Path};

use fastset_e2e::{Cluster, Layout, http};

/// The pieces of `text` between two `quote`s that have the form of a metric's name.
fn names_in(text: &str, quote: char) -> impl Iterator<Item = String> {
    let is_name = |piece: &&str| {
        let is_plain = piece.chars().all(|character| character.is_ascii_lowercase() || character == '_');
        is_plain && (piece.starts_with("fastset_") || piece.starts_with("process_"))
    };
    text.split(quote).filter(is_name).map(str::to_owned)
}

fn names_in_source(path: &Path) -> BTreeSet<String> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|entry| names_in_source(&entry.unwrap().path())).collect();
    }
    let is_source = path.extension().is_some_and(|extension| extension == "rs");
    let text = if is_source { fs::read_to_string(path).unwrap() } else { String::new() };
    if text.contains("metrics::") { names_in(&text, '"').collect() } else { BTreeSet::new() }
}

/// The metrics that a server gives, each of which must have its help and a value.
async fn served(url: &str) -> BTreeSet<String> {
    let text = http(None).get(format!("{url}/metrics")).send().await.unwrap().text().await.unwrap();
    let names: BTreeSet<_> = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    for name in &names {
        assert!(text.contains(&format!("# HELP {name} ")), "{name} has no help");
        assert!(text.lines().any(|line| line.starts_with(name)), "{name} has no value");
    }
    names.into_iter().map(str::to_owned).collect()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn every_metric_exists_from_the_start_with_its_help_and_is_in_the_manual() {
    let cluster = Cluster::start(Layout::init(1, &["--dev"]).await, &[]).await;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manual = fs::read_to_string(root.join("docs/operating.md")).unwrap();
    let listed_for = |server: &str| {
        let rows = manual.lines().filter(|row| row.contains("| both |") || row.contains(&format!("| {server} |")));
        rows.flat_map(|row| names_in(row, '`')).collect::<BTreeSet<_>>()
    };
    let on_gateway = served(&cluster.gateway.url).await;
    let on_validator = served(cluster.layout.port(0).url()).await;
    assert_eq!(on_gateway, listed_for("gateway"));
    assert_eq!(on_validator, listed_for("validator"));

    let in_source = ["node", "explorer", "gateway"].into_iter().flat_map(|folder| names_in_source(&root.join(folder)));
    assert_eq!(in_source.collect::<BTreeSet<_>>(), &on_gateway | &on_validator);
}
