//! No password, token or key is printed, logged or served, however it is miswritten.

use std::{fs, os::unix::fs::PermissionsExt};

use fastset_e2e::{Cluster, Ended, Gateway, Layout, Process, eventually, http, run, text};

use crate::{new_key, postgres::Postgres};

const SECRET: &str = "hunter2";

#[track_caller]
fn assert_fails_without(secret: &str, ended: &Ended) {
    let printed = format!("{}{}", ended.stdout, ended.stderr);
    assert!(matches!(ended.code, Some(1 | 2)) && printed.contains("error") && !printed.contains(secret), "{ended:#?}");
}

#[tokio::test]
async fn a_miswritten_database_url_gives_away_no_password() {
    let server = Postgres::new();
    let socket = server.new_database().split_once("?host=").unwrap().1.to_owned();
    let layout = Layout::init(1, &["--dev"]).await;
    let config = layout.path("gateway.toml");
    // Each of these that parses leads to the test's own server, whose refusals quote what they were given.
    for url in [
        "postgres://me:hunter2@localhost/absent?host=SOCKET",
        "postgres://me:hunter2@localhost:port/absent",
        "postgres://fastset:5432/hunter2@localhost/absent?host=SOCKET&user=fastset",
        "postgres://me:p@hunter2/x@localhost/absent?host=SOCKET",
        "postgres://me:5432?hunter2@localhost/absent&host=SOCKET",
        "postgres://me%3Ahunter2@localhost/absent?host=SOCKET",
        "postgres:///me:hunter2@localhost/absent?host=SOCKET&user=fastset",
        "postgres://fastset@localhost/absent&password=hunter2?host=SOCKET",
        "postgres://localhost/absent?host=SOCKET&user=me;password=hunter2",
        "postgres://localhost/absent?host=SOCKET&password=p&hunter2",
        "postgres://localhost/absent?host=SOCKET&Password=hunter2&sslpassword=hunter2",
        "postgres://localhost/absent?host=SOCKET&sslmode=require,hunter2",
        "mysql://me:hunter2@localhost/absent",
        "host=localhost password=hunter2",
    ] {
        let url = url.replace("SOCKET", &socket);
        let flags = ["--listen", "127.0.0.1:0", "--log", "trace", "--index", &url];
        assert_fails_without(SECRET, &run(&[&["gateway", "--config", text(&config)], &flags[..]].concat()).await);
    }
}

#[tokio::test]
async fn a_miswritten_configuration_file_gives_away_nothing() {
    let layout = Layout::init(1, &["--dev"]).await;
    let path = layout.path("gateway.toml");
    let good = fs::read_to_string(&path).unwrap();
    let seed = new_key().to_hex();
    let pem = rcgen::KeyPair::generate().unwrap().serialize_pem();
    let pem_line = pem.lines().nth(1).unwrap();
    for (secret, changed) in [
        (SECRET, format!("index = postgres://me:hunter2@localhost/db\n{good}")),
        (SECRET, format!("postgres://me:hunter2@localhost/db?sslmode=require\n{good}")),
        (SECRET, format!("index = 'postgres://me:hunter2@localhost/db\n{good}")),
        (SECRET, format!("development = 'hunter2'\n{}", good.replace("development =", "# ="))),
        (SECRET, good.replace("[validators]", "[validators]\n'https://me:hunter2@localhost' = 'fs1'")),
        (SECRET, good.replace("http://", "ftp://me:hunter2@")),
        (&seed, good.replace("faucet.key", &seed)),
        (&seed, format!("tls = '{seed}'\n{good}")),
        (pem_line, format!("{good}[tls]\ncertificate = 'genesis.json'\nkey = '''{pem}'''")),
        (pem_line, format!("{good}{pem_line}==")),
    ] {
        fs::write(&path, changed).unwrap();
        assert_fails_without(secret, &run(&["gateway", "--config", text(&path), "--listen", "127.0.0.1:0"]).await);
    }
}

#[tokio::test]
async fn the_command_line_and_its_help_give_away_nothing() {
    let wallet = tempfile::tempdir().unwrap();
    let wallet = text(wallet.path());
    let url = "https://me:hunter2@localhost/?token=hunter2";
    for arguments in [
        &["gateway", url][..],
        &["gateway", "--config", url],
        &["dev", "--listen", url],
        &["audit", "--gateway", url],
        &["balance", "--wallet", wallet, "--gateway", url],
        &["balance", "--wallet", wallet, "--gateway", url, "--json"],
    ] {
        assert_fails_without(SECRET, &run(arguments).await);
    }
    let seed = new_key().to_hex();
    for arguments in [&["key", "import", "alice", &seed][..], &["key", "show", &seed], &["key", "new", &seed, "--json"]]
    {
        assert_fails_without(&seed, &run(&[arguments, &["--wallet", wallet]].concat()).await);
    }
    let environment = ["env", "FASTSET_GATEWAY=hunter2", "FASTSET_INDEX=hunter2", "FASTSET_KEY=hunter2"];
    for command in ["gateway", "dev", "audit", "pay"] {
        let help = Process::start_through(&environment, &[command, "--help"]).ended().await.success();
        assert!(help.contains("[env: FASTSET_") && !help.contains(SECRET), "{help}");
    }
}

#[tokio::test]
async fn running_servers_show_no_secret_even_at_trace_level_and_when_things_fail() {
    let server = Postgres::new();
    let url = server.new_database().replace("fastset@", "fastset:hunter2@");
    let layout = Layout::init(1, &["--dev"]).await;
    layout.edit("gateway.toml", |file| file.replace("http://", "http://me:hunter2@"));
    let passwords = layout.path("pgpass");
    fs::write(&passwords, "hunter2\n").unwrap();
    fs::set_permissions(&passwords, fs::Permissions::from_mode(0o600)).unwrap();
    let keys = ["faucet.key", "validator-0.key"].map(|name| fs::read_to_string(layout.path(name)).unwrap());

    let mut validator = Process::start(&["validator", "--config", text(&layout.config(0)), "--log", "trace"]);
    layout.port(0).ready(&mut validator).await;
    let gateway = layout.start_gateway(&["--index", &url, "--log", "trace"]).await;
    let mut cluster = Cluster { gateway, validators: vec![validator], layout };
    // With no password in its URL, this one reads the file of passwords.
    let second = Gateway::start(
        &["env", &format!("PGPASSFILE={}", text(&passwords))],
        &[
            "gateway",
            "--config",
            text(&cluster.layout.path("gateway.toml")),
            "--data",
            text(&cluster.layout.path("second")),
            "--index",
            &url.replace(":hunter2", ""),
        ],
    )
    .await;
    cluster.gateway.user(1).await;
    cluster.validators[0].kill();
    server.stop();
    for cause in ["the validator cannot be reached", "the gateway is not ready"] {
        eventually(cause, async || cluster.gateway.process.stderr().contains(cause)).await;
    }

    let mut shown = [&cluster.gateway.process, &cluster.validators[0], &second.process].map(Process::stderr).concat();
    for path in ["/health", "/metrics", "/v1/validators", "/v1/validators/0/log", "/validators"] {
        let answer = http(None).get(format!("{}{path}", cluster.gateway.url)).send().await.unwrap();
        shown += &answer.text().await.unwrap();
    }
    let audit = cluster.layout.audit(&["--wait", "0", "--log", "trace"]).await;
    shown += &(audit.stdout + &audit.stderr);
    // The last is "me:hunter2" as HTTP's basic authentication sends it.
    for secret in [SECRET, keys[0].trim(), keys[1].trim(), "bWU6aHVudGVyMg"] {
        assert_eq!(shown.lines().find(|line| line.contains(secret)), None);
    }
}
