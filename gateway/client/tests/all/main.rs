//! The client and the wallet, against gateways that misbehave.

mod folder;
mod formats;
mod gateway;
mod orders;
mod proofs;
mod prover;
mod recovery;
mod sending;
mod transport;

use fastset_client::protocol::SecretKey;

fn key(byte: u8) -> SecretKey {
    SecretKey::from_seed([byte; 32])
}

/// Serves on a free loopback port until the test ends, and gives the URL.
async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}
