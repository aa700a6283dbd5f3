//! SIGHUP: it reloads certificates, and ends no server.

use std::{fs, io::Write, process::Command};

use fastset_e2e::{Gateway, Layout, Process, eventually, free_ports, http, text};

/// Gives both servers a new self-signed certificate, which is also all that they trust, and keeps a copy of it.
fn renew(layout: &Layout, copy: &str) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    for name in ["tls.pem", copy] {
        fs::write(layout.path(name), made.cert.pem()).unwrap();
    }
    fs::write(layout.path("tls.key"), made.signing_key.serialize_pem()).unwrap();
}

async fn hang_up(process: &mut Process, logged: &str) {
    let before = process.stderr().matches(logged).count();
    process.signal("HUP");
    eventually(logged, async || process.stderr().matches(logged).count() > before).await;
}

#[tokio::test]
async fn sighup_reloads_certificates_and_a_bad_file_keeps_the_old_ones() {
    let layout = Layout::init(1, &["--dev"]).await;
    renew(&layout, "first.pem");
    for name in ["validator-0.toml", "gateway.toml"] {
        let tls = "[tls]\ncertificate = 'tls.pem'\nkey = 'tls.key'";
        layout.edit(name, |file| format!("authorities = 'tls.pem'\n{}{tls}", file.replace("http://", "https://")));
    }
    let listen = format!("127.0.0.1:{}", free_ports(1));
    let gateway = Process::start(&["gateway", "--config", text(&layout.path("gateway.toml")), "--listen", &listen]);
    let mut servers = [layout.start_validator(0), gateway];
    let urls = [layout.port(0).url().replace("http://", "https://"), format!("https://{listen}")];
    let is_ready_under = async |url: &str, trusted: &str| {
        let answer = http(Some(&layout.path(trusted))).get(format!("{url}/health")).send().await;
        answer.is_ok_and(|answer| answer.status() == 200)
    };
    for (server, url) in servers.iter_mut().zip(&urls) {
        server.until("it is ready", async || is_ready_under(url, "first.pem").await).await;
    }

    fs::write(layout.path("tls.pem"), "half a file").unwrap();
    for (server, url) in servers.iter_mut().zip(&urls) {
        hang_up(server, "cannot reload the file of authorities").await;
        assert!(server.stderr().contains("cannot reload the TLS certificate, so the old one stays in use"));
        assert!(server.stderr().contains("tls.pem for TLS: it holds no certificate"));
        server.until("it serves as before", async || is_ready_under(url, "first.pem").await).await;
    }

    renew(&layout, "second.pem");
    for (server, url) in servers.iter_mut().zip(&urls) {
        hang_up(server, "reloaded the file of authorities").await;
        server.until("it shows the new certificate", async || is_ready_under(url, "second.pem").await).await;
        assert!(!is_ready_under(url, "first.pem").await);
    }

    // Only a new connection shows that the gateway trusts the validator's new certificate.
    servers[0].kill();
    eventually("the gateway misses its validator", async || !is_ready_under(&urls[1], "second.pem").await).await;
    servers[0].restart();
    eventually("the gateway is ready again", async || is_ready_under(&urls[1], "second.pem").await).await;
}

#[tokio::test]
async fn sighup_does_not_end_a_server_that_is_still_starting() {
    let layout = Layout::init(1, &["--dev"]).await;
    for (command, config) in [("validator", "validator-0.toml"), ("gateway", "gateway.toml")] {
        let pipe = layout.path(&format!("{command}.pipe"));
        assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        let mut server = Process::start(&[command, "--config", text(&pipe), "--listen", "127.0.0.1:0"]);
        // This returns once the server has opened its configuration, for which it then waits.
        let mut writer = fs::File::options().write(true).open(&pipe).unwrap();
        server.signal("HUP");
        writer.write_all(&fs::read(layout.path(config)).unwrap()).unwrap();
        drop(writer);
        eventually("it listens", async || server.stderr().contains("is listening")).await;
        server.signal("TERM");
        server.ended().await.success();
    }
}

#[tokio::test]
async fn a_development_network_outlasts_sighup() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::dev(data.path(), &["--validators", "1"]).await;
    gateway.process.signal("HUP");
    gateway.user(1).await;
    gateway.process.signal("TERM");
    gateway.process.ended().await.success();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_development_network_stops_when_its_terminal_is_closed() {
    const IN_A_TERMINAL: [&str; 4] = ["sh", "-c", "exec script --quiet --command \"exec $*\" /dev/null", "sh"];
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::start(&IN_A_TERMINAL, &["dev", "--validators", "1", "--data", text(data.path())]).await;
    let lock = fs::File::open(data.path().join("fastset.lock")).unwrap();
    assert!(lock.try_lock().is_err());
    gateway.process.kill();
    eventually("the folder is free", async || lock.try_lock().is_ok()).await;
}
