//! Starts that must be refused, with a clear error and nothing overwritten.

use std::{
    collections::BTreeMap,
    fs,
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use fastset_e2e::{Cluster, Ended, Gateway, Layout, run, text};

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read =
        |path: PathBuf| if path.is_dir() { contents(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

fn copy_folder(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-Rp").args([from, to]).status().unwrap().success());
}

async fn dev(data: &Path, flags: &[&str]) -> Ended {
    run(&[&["dev", "--listen", "127.0.0.1:0", "--data", text(data)], flags].concat()).await
}

#[tokio::test]
async fn a_port_in_use_is_named_and_no_folder_is_made() {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (data, address) = (folder.path().join("data"), taken.local_addr().unwrap().to_string());
    run(&["dev", "--listen", &address, "--data", text(&data)]).await.assert_failure(&[&address, "in use"]);
    assert!(!data.exists());
}

#[tokio::test]
async fn a_folder_that_does_not_fit_is_refused_and_left_as_it_is() {
    let (folder, other) = (tempfile::tempdir().unwrap(), Layout::init(1, &["--dev"]).await);
    let data = folder.path();
    let mut gateway = Gateway::dev(data, &["--validators", "1"]).await;
    let alice = gateway.user(7).await;
    dev(data, &[]).await.assert_failure(&[text(data), "another process"]);
    gateway.process.signal("TERM");
    gateway.process.ended().await.success();

    let before = contents(data);
    dev(data, &["--validators", "4"]).await.assert_failure(&["--validators", "cannot change"]);
    dev(data, &["--allow-unproved"]).await.assert_failure(&["--allow-unproved", "cannot change"]);
    dev(data, &["--index", "mysql://me:secret@localhost"]).await.assert_failure(&["postgres://"]);
    let config = other.path("gateway.toml");
    let as_gateway = ["gateway", "--config", text(&config), "--data", text(data), "--listen", "127.0.0.1:0"];
    run(&as_gateway).await.assert_failure(&["belongs to `fastset dev`"]);
    let newer = |name| fs::read_to_string(data.join(name)).unwrap().replace("\"format\": 1", "\"format\": 2");
    for (name, changed, error) in [
        ("fastset.json", newer("fastset.json"), "newer format 2"),
        ("genesis.json", newer("genesis.json"), "format is 2"),
        ("genesis.json", fs::read_to_string(other.path("genesis.json")).unwrap(), "another genesis"),
        ("validator-0.key", fs::read_to_string(other.path("validator-0.key")).unwrap(), "not the key"),
    ] {
        fs::write(data.join(name), &changed).unwrap();
        dev(data, &[]).await.assert_failure(&[error]);
        assert_eq!(fs::read_to_string(data.join(name)).unwrap(), changed);
        fs::write(data.join(name), &before[&data.join(name)]).unwrap();
    }
    for (name, error) in
        [("validator-0", "vote twice"), ("genesis.json", "genesis.json"), ("fastset.json", "not a data")]
    {
        fs::rename(data.join(name), data.join("aside")).unwrap();
        dev(data, &[]).await.assert_failure(&[error]);
        fs::rename(data.join("aside"), data.join(name)).unwrap();
    }
    assert!(contents(data) == before);
    gateway.restart().await;
    assert_eq!(gateway.balance(alice.address()).await, 7);
}

#[tokio::test]
async fn configuration_errors_name_the_file_the_line_and_the_key() {
    let layout = Layout::init(4, &["--dev"]).await;
    let (path, stranger) = (layout.config(0), crate::new_key().address().to_string());
    let good = fs::read_to_string(&path).unwrap();
    let with = |more: &str| format!("{good}{more}");
    for (changed, culprit, key, error) in [
        (good.replace("listen = \"127.0.0.1", "listen = \"here"), "listen =", "listen", "an IP address and a port"),
        (good.replace("data =", "dtaa ="), "dtaa", "dtaa", "unknown key"),
        (good.replace("key = \"", "key = "), "key =", "key", ""),
        (good.replace("format = 1", "format = 2\nnovelty = 1"), "format =", "format", "not 2"),
        (good.replace("genesis.json", "nowhere.json"), "genesis =", "genesis", "nowhere.json"),
        (good.replace("validator-0.key", "faucet.key"), "key =", "key", "does not list"),
        (good.replace("[\"127.0.0.1\"]", "[\"10.0.0.0/33\"]"), "privileged =", "privileged", "10.0.0.0/33"),
        (good.replacen("http://", "ftp://", 1), "ftp://", "validators.fs1", "a URL"),
        (with(&format!("{stranger} = \"http://127.0.0.1:1\"")), &stranger, "validators.fs1", "no such validator"),
        (with("[store]\ncached_accounts = -1"), "cached_accounts", "store.cached_accounts", "-1"),
        (with("[server]\nmax_connections = 0"), "max_connections", "server.max_connections", "nonzero"),
        (with("[requests]\nrate = { per_second = 0, burst = 1 }"), "rate =", "requests.rate", "per_second"),
        (with("[tls]\ncertificate = \"genesis.json\"\nkey = \"x\""), "certificate =", "tls.certificate", "PEM"),
    ] {
        fs::write(&path, &changed).unwrap();
        let line = changed.lines().position(|line| line.contains(culprit)).unwrap() + 1;
        let place = format!("{}, line {line}, key `{key}", text(&path));
        layout.start_validator(0).ended().await.assert_failure(&[&place, error]);
    }
    fs::write(&path, good.replace("listen =", "# listen =")).unwrap();
    layout.start_validator(0).ended().await.assert_failure(&[text(&path), "missing key `listen`"]);

    let as_windows_saves_it = format!("\u{feff}{}", good.replace('\n', " \r\n"));
    fs::write(&path, Vec::from_iter(as_windows_saves_it.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    fs::set_permissions(layout.path("validator-0.key"), fs::Permissions::from_mode(0o644)).unwrap();
    layout.start_validator(0).ended().await.assert_failure(&["chmod 600"]);
}

#[tokio::test]
async fn a_validator_that_lost_or_rolled_back_its_store_does_not_vote_again() {
    let mut cluster = Cluster::dev(4).await;
    let (data, backup) = (cluster.layout.path("validator-0"), cluster.layout.path("backup"));
    cluster.validators[0].kill();
    copy_folder(&data, &backup);
    cluster.restart(0).await;
    // With another one away, every certificate needs this validator's vote.
    cluster.validators[3].kill();
    let alice = cluster.gateway.user(9).await;
    cluster.gateway.settle(&alice, &format!("transfer({}, 1)", alice.address())).await;
    cluster.validators[0].kill();

    let layout = &cluster.layout;
    let start = async || layout.start_validator(0).ended().await;
    fs::remove_dir_all(data.join("store")).unwrap();
    start().await.assert_failure(&["is gone", "vote twice"]);
    fs::remove_dir_all(&data).unwrap();
    start().await.assert_failure(&["--create-store", "vote twice"]);
    assert!(!data.exists());
    run(&["validator", "--config", text(&layout.config(0)), "--create-store"]).await.success();
    start().await.assert_failure(&["lacks votes"]);
    fs::remove_dir_all(&data).unwrap();
    copy_folder(&backup, &data);
    start().await.assert_failure(&["lacks votes"]);
    cluster.validators.iter_mut().for_each(|validator| validator.kill());
    start().await.assert_failure(&["lacks votes"]);
}
