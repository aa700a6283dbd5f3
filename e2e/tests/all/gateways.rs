//! Two gateways that share a PostgreSQL database.

use std::time::Duration;

use fastset_e2e::{Cluster, Gateway, Layout, Traffic, eventually, text};
use fastset_models::{Code, EventFilter, MessageFilter, SendOptions, Status};
use fastset_protocol::{Digest, Verification};
use futures_util::future::join_all;

use crate::{new_key, postgres::Postgres};

/// Its fields are dropped in order, so the server outlives the gateways.
struct Pair {
    second: Gateway,
    cluster: Cluster,
    server: Postgres,
    url: String,
}

impl Pair {
    async fn start() -> Self {
        let server = Postgres::new();
        let url = server.new_database();
        let named = format!("{url}&application_name=first");
        let cluster = Cluster::start(Layout::init(4, &["--dev"]).await, &["--index", &named]).await;
        let folder = cluster.layout.path("second");
        let second = cluster.layout.start_gateway(&["--data", text(&folder), "--index", &url]).await;
        Self { second, cluster, server, url }
    }

    fn query(&self, sql: &str) -> String {
        self.server.query(&self.url, sql)
    }

    /// Checks that both gateways number every message alike, from 1 and with no gap or repeat.
    async fn assert_one_history(&self) {
        let gateways = [&self.cluster.gateway, &self.second];
        let history = history(gateways).await;
        let rows = self.query("SELECT count(DISTINCT id), min(seq), max(seq) FROM fastset_index.messages");
        assert_eq!(rows, format!("{0}|1|{0}", history.len()));
        for gateway in gateways {
            let mut events = gateway.client.events(&EventFilter { account: None, after: Some(0) }).await.unwrap();
            for (seq, id) in (1..).zip(history.iter().rev()) {
                let event = events.next().await.unwrap();
                assert_eq!((event.id, event.receipt.id), (seq, *id));
            }
        }
    }
}

/// Every message, newest first, with the pages read from each gateway in turn as a load balancer would.
async fn history(gateways: [&Gateway; 2]) -> Vec<Digest> {
    let (mut filter, mut ids) = (MessageFilter { limit: Some(7), ..MessageFilter::default() }, Vec::new());
    for gateway in gateways.iter().cycle() {
        let page = gateway.client.messages(&filter).page().await.unwrap();
        ids.extend(page.items.iter().map(|receipt| receipt.id));
        filter.cursor = page.next;
        if filter.cursor.is_none() {
            break;
        }
    }
    ids
}

#[tokio::test]
async fn the_writing_gateway_is_killed_under_load_and_the_history_stays_whole() {
    let mut pair = Pair::start().await;
    let mut first = Traffic::start(&pair.cluster.gateway, 4).await;
    let mut second = Traffic::start(&pair.second, 4).await;
    first.advance(20).await;

    // The first gateway now dawdles in its commits, with the lock held and its rows written, so the kill lands there.
    pair.query(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NULL; END';
         CREATE TRIGGER dawdle AFTER INSERT ON fastset_index.counters
         WHEN (current_setting('application_name') = 'first') EXECUTE FUNCTION dawdle()",
    );
    let writers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the first gateway is in the middle of a commit", async || pair.query(writers) == "1").await;
    pair.cluster.gateway.process.kill();
    second.advance(40).await;

    pair.query("DROP TRIGGER dawdle ON fastset_index.counters");
    pair.cluster.gateway.restart().await;
    pair.second.process.kill();
    first.advance(40).await;
    pair.second.restart().await;
    second.advance(20).await;
    for paid in [first.stop().await, second.stop().await] {
        paid.assert_kept_by(&pair.cluster.gateway).await;
        paid.assert_kept_by(&pair.second).await;
    }
    pair.assert_one_history().await;
}

#[tokio::test]
async fn losing_the_database_gives_503_and_loses_nothing() {
    let pair = Pair::start().await;
    let (first, second) = (&pair.cluster.gateway, &pair.second);
    let (alice, verifier, bob) = (first.user(10).await, new_key(), new_key().address());
    let parked = first.sign(&alice, &format!("verify({}, 1); transfer({bob}, 3)", verifier.address())).await;
    let (id, options) = (parked.message.id(), SendOptions::default());
    assert_eq!(first.client.submit(&parked, &options).await.unwrap().status, Status::AwaitingVerifiers);
    let approval = Verification::sign(&id, &verifier);
    let mut traffic = Traffic::start(first, 4).await;
    traffic.advance(20).await;

    pair.server.stop();
    let messages = second.client.messages(&MessageFilter::default());
    let (listed, signed) = tokio::join!(messages.page(), second.client.cosign(&id, &approval, &options));
    for error in [listed.unwrap_err(), signed.unwrap_err()] {
        let problem = error.problem().unwrap();
        assert!(problem.status == 503 && problem.detail.contains("database"), "{problem:?}");
    }
    eventually("the gateway is not ready", async || second.client.health().await.is_err()).await;

    pair.server.start();
    traffic.advance(20).await;
    for gateway in [first, second] {
        eventually("the gateway has its database again", async || gateway.client.health().await.is_ok()).await;
    }
    eventually("the signature is taken", async || second.client.cosign(&id, &approval, &options).await.is_ok()).await;
    first.settled(&id).await;
    let paid = traffic.stop().await;
    paid.assert_kept_by(first).await;
    paid.assert_kept_by(second).await;
    assert_eq!(first.balance(bob).await, 3);
    pair.assert_one_history().await;
}

#[tokio::test]
async fn two_gateways_never_forward_rivals() {
    let mut pair = Pair::start().await;
    let (first, second, bob) = (&pair.cluster.gateway, &pair.second, new_key().address());
    let race = async |_| {
        let owner = first.user(10).await;
        // The faucet was answered by the first gateway, and the second must show it at once.
        assert_eq!(second.balance(owner.address()).await, 10);
        let mut rivals = Vec::new();
        for (gateway, amount) in [(first, 1), (second, 2)] {
            rivals.push((gateway, first.sign(&owner, &format!("transfer({bob}, {amount})")).await));
        }
        let options = SendOptions::default();
        let answers = join_all(rivals.iter().map(|(gateway, rival)| gateway.client.submit(rival, &options))).await;
        let ([Ok(taken), Err(refused)] | [Err(refused), Ok(taken)]) = &answers[..] else { panic!("{answers:#?}") };
        assert!(matches!(refused.code(), Some(Code::Conflict | Code::WrongNonce)), "{refused}");
        second.settled(&taken.id).await;
    };
    join_all((0..16).map(race)).await;

    // With no quorum the message stays in flight, and only the database tells the second gateway of it.
    let alice = first.user(10).await;
    let payment = first.sign(&alice, &format!("transfer({bob}, 1)")).await;
    let rival = first.sign(&alice, &format!("transfer({bob}, 2)")).await;
    let (id, at_once) = (payment.message.id(), SendOptions { wait: Some(0), ..SendOptions::default() });
    pair.cluster.validators.iter_mut().for_each(|validator| validator.kill());
    assert_eq!(first.client.submit(&payment, &at_once).await.unwrap().status, Status::Pending);
    pair.cluster.gateway.process.kill();
    assert_eq!(second.client.submit(&rival, &at_once).await.unwrap_err().code(), Some(Code::Conflict));
    assert_eq!(second.client.receipt(&id, Duration::ZERO).await.unwrap().status, Status::Pending);

    // No validator has seen it, and its gateway is dead. The other finishes it unasked.
    for validator in 0..4 {
        pair.cluster.restart(validator).await;
    }
    second.settled(&id).await;
    assert_eq!(second.balance(alice.address()).await, 9);
}
