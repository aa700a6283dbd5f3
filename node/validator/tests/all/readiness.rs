//! When a validator that has just started calls itself ready.

use std::{sync::Arc, time::Duration};

use fastset_net::Server;
use fastset_protocol::Network;
use fastset_validator::{
    BoxFuture, Limits, Link, LinkError, Reply, Request, Validator,
    http::{HttpLimits, router},
};
use tokio::{sync::watch, time::timeout};

use crate::network::{genesis, validator_key};

/// A peer with an empty log, which answers or fails once it is told which.
struct Peer(watch::Receiver<Option<bool>>);

impl Link for Peer {
    fn call(&self, _: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async {
            let is_up = *self.0.clone().wait_for(Option::is_some).await.unwrap() == Some(true);
            if is_up { Ok(Reply::Log { height: 0, slots: vec![] }) } else { Err(LinkError::Stopped) }
        })
    }
}

#[tokio::test]
async fn a_validator_is_ready_only_once_it_has_heard_from_the_peers_that_it_can_reach() {
    for outcomes in [[Some(true), Some(true), None], [Some(false); 3], [Some(true), Some(false), Some(false)]] {
        let folder = tempfile::tempdir().unwrap();
        let mut limits = Limits::default();
        limits.timeout_ms = 600_000;
        let network = Network::new(genesis(4)).unwrap();
        let validator = Validator::start(folder.path(), network, validator_key(3), limits).unwrap();
        let senders: Vec<_> = (0..4).map(|_| watch::Sender::new(None)).collect();
        validator.follow(senders.iter().map(|sender| Arc::new(Peer(sender.subscribe())) as _).collect());
        let server = Server::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("{}/health", server.url());
        tokio::spawn(server.serve(router(validator.clone(), &HttpLimits::default()), Default::default()));
        let client = fastset_net::client_builder(None).unwrap().build().unwrap();
        let is_ready = async || client.get(&url).send().await.unwrap().status() == 200;

        for (sender, outcome) in senders.iter().zip(outcomes).filter(|(_, outcome)| outcome.is_some()) {
            validator.call(Request::Status).await.unwrap();
            assert!(!is_ready().await, "{outcomes:?}");
            sender.send_replace(outcome);
        }
        timeout(Duration::from_secs(60), async { while !is_ready().await {} }).await.unwrap();
        validator.shutdown().await.unwrap();
    }
}
