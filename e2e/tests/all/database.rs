//! A gateway and its PostgreSQL server, as an operator meets them.

use std::{fs, process::Command};

use fastset_e2e::{Cluster, Gateway, Layout, Process, eventually, free_ports, http, run, text};
use fastset_models::{Code, Problem, SendOptions};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::postgres::Postgres;

const FAILING: &str = "the gateway is not ready: the database";
const RECOVERED: &str = "the gateway is ready again";

/// Waits, sending nothing, until the log and `/health` give the cause. Then has it mended, and waits for both again.
async fn assert_outage(gateway: &Gateway, cause: &str, mend: impl FnOnce()) {
    let log = || gateway.process.stderr();
    let has_cause = |line: &str| line.contains(FAILING) && line.contains(cause);
    eventually("the log gives the cause", async || log().lines().any(has_cause)).await;
    let gives_cause = |problem: &Problem| problem.status == 503 && problem.detail.contains(cause);
    let is_told = async || gateway.client.health().await.is_err_and(|error| error.problem().is_some_and(gives_cause));
    eventually("/health gives the cause", is_told).await;
    let metrics = http(None).get(format!("{}/metrics", gateway.url)).send().await.unwrap().text().await.unwrap();
    assert!(metrics.contains("\nfastset_ready 0"), "{metrics}");

    mend();
    let has_recovered = || log().rsplit_once(FAILING).is_some_and(|(_, since)| since.contains(RECOVERED));
    eventually("the log tells of the recovery", async || has_recovered()).await;
    assert_eq!(log().lines().filter(|line| has_cause(line)).count(), 1);
    eventually("the gateway is ready", async || gateway.client.health().await.is_ok()).await;
}

#[tokio::test]
async fn a_database_that_is_read_only_full_or_hung_shows_in_health_and_once_in_the_log() {
    let server = Postgres::new();
    let url = server.new_database();
    let query = |sql: &str| drop(server.query(&url, sql));
    let Cluster { gateway, .. } = &Cluster::start(Layout::init(1, &["--dev"]).await, &["--index", &url]).await;
    let alice = gateway.user(10).await;

    let set_read_only = |value: &str| {
        query(&format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
        query("SELECT pg_reload_conf()");
    };
    set_read_only("on");
    assert_outage(gateway, "read-only", || set_read_only("off")).await;

    let on_each_flight = |body: &str| {
        query(&format!(
            "CREATE OR REPLACE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$"
        ));
    };
    // As on a full disk, a small row still finds room in a page.
    on_each_flight("IF length(NEW.submission) > 8192 THEN RAISE disk_full USING MESSAGE = 'No space left'; END IF");
    query("CREATE TRIGGER fault BEFORE INSERT ON fastset_queue.flights FOR EACH ROW EXECUTE FUNCTION public.fault()");
    let large = gateway.sign(&alice, &format!("claim(\"{}\")", "x".repeat(10_000))).await;
    let refused = gateway.client.submit(&large, &SendOptions::default()).await;
    assert_eq!(refused.unwrap_err().code(), Some(Code::Overloaded));
    assert_outage(gateway, "No space left", || on_each_flight("NULL")).await;

    on_each_flight("PERFORM pg_sleep(60)");
    assert_outage(gateway, "no answer", || on_each_flight("NULL")).await;
    gateway.settled(&gateway.client.submit(&large, &SendOptions::default()).await.unwrap().id).await;
}

/// Starts a gateway with no validators. If it opens its database it is stopped again, and otherwise gives its error.
async fn try_start(layout: &Layout, wrapper: &[&str], flags: &[&str]) -> Result<String, String> {
    let config = layout.path("gateway.toml");
    let start = ["gateway", "--config", text(&config), "--listen", "127.0.0.1:0"];
    let mut process = Process::start_through(wrapper, &[&start[..], flags].concat());
    eventually("it starts or ends", async || process.stderr().contains("is listening") || !process.is_running()).await;
    if process.is_running() {
        process.signal("TERM");
    }
    let ended = process.ended().await;
    if ended.code == Some(0) { Ok(ended.stderr) } else { Err(ended.stderr) }
}

#[tokio::test]
async fn a_gateway_leaves_its_shared_database_only_on_purpose() {
    let server = Postgres::new();
    let shared = server.new_database();
    let other = server.new_database();
    let layout = Layout::init(1, &["--dev"]).await;
    let start = async |url: &str| try_start(&layout, &[], &["--index", url]).await;
    let assert_refused = async |url: &str| assert!(start(url).await.unwrap_err().contains("--leave-database"));
    let place_file = layout.path("gateway/index-place.json");

    start(&shared).await.unwrap();
    for is_from_a_release_without_places in [false, true] {
        if is_from_a_release_without_places {
            fs::remove_file(&place_file).unwrap();
        }
        assert_refused("").await;
        assert_refused(&other).await;
        start(&shared).await.unwrap();
    }
    assert!(!layout.path("gateway/queue.sqlite").exists());
    assert_eq!(server.query(&other, "SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'fastset%'"), "0");

    // It is still the same database when its index is rebuilt, and when it has moved.
    server.query(&shared, "DROP SCHEMA fastset_index CASCADE");
    start(&shared).await.unwrap();
    server.query(&other, "ALTER DATABASE test_0 RENAME TO moved");
    start(&shared.replace("test_0", "moved")).await.unwrap();

    run(&["gateway", "--config", text(&layout.path("gateway.toml")), "--leave-database"]).await.success();
    start("").await.unwrap();
    assert!(start(&other).await.unwrap().contains("do not move to PostgreSQL"));
    assert_refused("").await;

    // Such a release let a gateway go over to SQLite, and that choice stands.
    fs::remove_file(&place_file).unwrap();
    let name_file = fs::File::options().write(true).open(layout.path("gateway/index-name")).unwrap();
    name_file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert!(start("").await.unwrap().contains("goes on with SQLite"));
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut about = CertificateParams::default();
    about.distinguished_name.push(DnType::CommonName, name);
    about.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(about, KeyPair::generate().unwrap()).unwrap()
}

#[tokio::test]
async fn the_servers_certificate_is_checked_as_libpq_checks_it() {
    let server = Postgres::new();
    let layout = Layout::init(1, &["--dev"]).await;
    let port = free_ports(1);
    let folder = layout.path("");
    let folder = text(&folder);
    // Both clients must come to the given verdict. Every system on the way takes `right.pem` for a public authority.
    let assert_verdict = async |host: &str, parameters: &str, variable: &str, is_accepted: bool| {
        let url = format!("postgres://fastset@{host}:{port}/postgres?{}", parameters.replace("./", folder));
        let public = format!("SSL_CERT_FILE={folder}right.pem");
        let home = format!("HOME={folder}");
        let variable = variable.replace("./", folder);
        let environment: Vec<_> =
            ["env", &public, &home, &variable].into_iter().filter(|word| !word.is_empty()).collect();
        let psql = Command::new("env").args(&environment[1..]).args(["psql", &url, "--command", ""]).output().unwrap();
        assert_eq!(psql.status.success(), is_accepted, "{url} {variable}: {psql:?}");
        match try_start(&layout, &environment, &["--index", &url]).await {
            Ok(_) => assert!(is_accepted, "{url} {variable}"),
            Err(error) => assert!(!is_accepted && error.contains("sslrootcert"), "{url} {variable}: {error}"),
        }
    };

    let right = authority("right");
    let wrong = authority("wrong");
    fs::write(layout.path("right.pem"), right.pem()).unwrap();
    fs::write(layout.path("wrong.pem"), wrong.pem()).unwrap();
    let key = KeyPair::generate().unwrap();
    let issued = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &right).unwrap();
    server.restart_with_tls(port, &issued.pem(), &key.serialize_pem());
    for (host, parameters, variable, is_accepted) in [
        ("127.0.0.1", "sslmode=require", "", true),
        ("127.0.0.1", "sslmode=require&sslrootcert=./right.pem", "", true),
        ("127.0.0.1", "sslmode=require&sslrootcert=./wrong.pem", "", false),
        ("127.0.0.1", "sslmode=require&sslrootcert=./absent.pem", "", true),
        ("127.0.0.1", "sslmode=require&sslrootcert=./genesis.json", "", false),
        ("127.0.0.1", "sslmode=require", "PGSSLROOTCERT=./wrong.pem", false),
        ("127.0.0.1", "sslmode=require&sslrootcert=./right.pem", "PGSSLROOTCERT=./wrong.pem", true),
        ("127.0.0.1", "sslrootcert=./wrong.pem", "PGSSLMODE=require", false),
        ("127.0.0.1", "sslmode=prefer&sslrootcert=./wrong.pem", "", true),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=./wrong.pem", "", false),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=./absent.pem", "", false),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=./right.pem", "", false),
        ("localhost", "sslmode=verify-full&sslrootcert=./right.pem&hostaddr=127.0.0.1", "", true),
        ("localhost", "sslmode=verify-full&sslrootcert=./wrong.pem&hostaddr=127.0.0.1", "", false),
    ] {
        assert_verdict(host, parameters, variable, is_accepted).await;
    }
    fs::create_dir(layout.path(".postgresql")).unwrap();
    fs::write(layout.path(".postgresql/root.crt"), wrong.pem()).unwrap();
    assert_verdict("127.0.0.1", "sslmode=require", "", false).await;

    // A self-signed certificate, marked as an authority's as `openssl req -x509` marks it.
    server.restart_with_tls(port, &right.pem(), &right.key().serialize_pem());
    assert_verdict("127.0.0.1", "sslmode=require&sslrootcert=./right.pem", "", true).await;
    assert_verdict("127.0.0.1", "sslmode=require&sslrootcert=./wrong.pem", "", false).await;
}
