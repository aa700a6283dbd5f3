//! Making a network.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use fastset_e2e::{Gateway, Layout, Port, Process, binary, free_ports, run, text};
use fastset_protocol::{Genesis, Network};

use crate::new_key;

#[tokio::test]
async fn init_keeps_keys_private_and_overwrites_nothing() {
    let layout = Layout::init(6, &[]).await;
    let genesis = fs::read_to_string(layout.path("genesis.json")).unwrap();
    assert_eq!(Network::new(Genesis::from_json(&genesis).unwrap()).unwrap().committee().quorum(), 5);
    for key in ["treasury.key", "validator-0.key", "validator-5.key"] {
        assert_eq!(fs::metadata(layout.path(key)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    run(&["init", text(&layout.path(""))]).await.assert_failure(&["already holds"]);
    assert_eq!(fs::read_to_string(layout.path("genesis.json")).unwrap(), genesis);
    run(&["init", text(&layout.path("new")), "--base-port", "65534"]).await.assert_failure(&["65535"]);
    assert!(!layout.path("new").exists());
}

#[tokio::test]
async fn init_says_why_real_money_needs_six_validators() {
    let folder = tempfile::tempdir().unwrap();
    let init = async |name: &str, flags: &[&str]| {
        run(&[&["init", text(&folder.path().join(name))], flags].concat()).await.success()
    };
    let by_default = init("default", &[]).await;
    for words in ["n = 4", "--validators 6", "hidden certificate"] {
        assert!(by_default.contains(words), "{by_default}");
    }
    assert!(init("seven", &["--validators", "7"]).await.contains("--validators 11"));
    assert!(!init("six", &["--validators", "6"]).await.contains("real money"));
    assert!(!init("development", &["--dev"]).await.contains("real money"));
}

#[tokio::test]
async fn an_operator_joins_a_genesis_by_its_public_address_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| text(&folder.path().join(name)).to_owned();
    let validator = run(&["validator", "--new-key", &path("own.key")]).await.success().trim().to_owned();
    let (alice, bob, treasurer) = (new_key(), new_key().address(), new_key().address());
    let sheet = format!("\u{feff}Address;Amount\r\n\"{}\";5000\r\n\r\n{bob} ; 7 # a gift\r\n", alice.address());
    fs::write(path("balances.csv"), &sheet).unwrap();
    let assemble = async |more: &[&str]| {
        let (file, balances) = (path("genesis.json"), path("balances.csv"));
        run(&[&["genesis", &file, "--validator", &validator, "--balances-file", &balances], more].concat()).await
    };
    let fees = ["--fee-recipient", &treasurer.to_string(), "--base-fee", "3", "--byte-fee", "0"];
    assemble(&[]).await.assert_failure(&["--fee-recipient"]);
    assemble(&["--faults", "1"]).await.assert_failure(&["cannot tolerate"]);
    assemble(&fees).await.success();
    assemble(&fees).await.assert_failure(&["already exists"]);
    fs::write(path("balances.csv"), sheet.replace("5000", "5,000")).unwrap();
    assemble(&fees).await.assert_failure(&["balances.csv, line 2"]);

    let listen = format!("127.0.0.1:{}", free_ports(1));
    let shared = format!("genesis = 'genesis.json'\n[validators]\n{validator} = 'http://{listen}'");
    fs::write(path("validator.toml"), format!("key = 'own.key'\ndata = 'v'\nlisten = '{listen}'\n{shared}")).unwrap();
    fs::write(path("gateway.toml"), format!("data = 'g'\n{shared}")).unwrap();
    let start = ["validator", "--config", &path("validator.toml")];
    run(&[&start[..], &["--create-store"]].concat()).await.success();
    let mut process = Process::start(&start);
    Port::new(format!("http://{listen}")).ready(&mut process).await;
    let gateway = Gateway::start(&[], &["gateway", "--config", &path("gateway.toml")]).await;
    gateway.settle(&alice, &format!("transfer({bob}, 10)")).await;
    assert_eq!((gateway.balance(bob).await, gateway.balance(treasurer).await), (17, 3));
    let shown = run(&["genesis", "--show", &path("genesis.json")]).await.success();
    assert!(shown.contains(&gateway.network.id().to_string()), "{shown}");
}

#[tokio::test]
async fn a_closed_output_is_no_failure_but_a_full_one_is() {
    let layout = Layout::init(4, &[]).await;
    let show = |output: std::process::Stdio| {
        let mut command = Command::new(binary());
        command.args(["genesis", "--show", text(&layout.path("genesis.json"))]).stdout(output).output().unwrap()
    };
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let closed = show(writer.into());
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
    if let Ok(full) = fs::File::options().write(true).open("/dev/full") {
        let full = show(full.into());
        assert!(full.status.code() == Some(1) && full.stderr.starts_with(b"error: cannot write"), "{full:?}");
    }
}
