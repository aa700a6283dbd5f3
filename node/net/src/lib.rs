//! The HTTP plumbing that FastSet's gateway and validators share: a server fit for a public port, rate limits by
//! client, the Prometheus recorder, and a careful HTTP client.
//!
//! ```
//! use axum::{Router, routing::get};
//! use fastset_net::{Client, Server};
//! use tokio_util::sync::CancellationToken;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let routes = Router::new().route("/", get(async |client: Client| format!("hello, {client}")));
//! let server = Server::bind("127.0.0.1:0".parse()?)?;
//! let (url, stop) = (server.url(), CancellationToken::new());
//! let serving = tokio::spawn(server.serve(routes, stop.clone()));
//!
//! let client = fastset_net::client_builder(None)?.build()?;
//! assert_eq!(client.get(url).send().await?.text().await?, "hello, 127.0.0.1");
//! stop.cancel();
//! serving.await?;
//! # Ok(()) }
//! ```

mod address;
mod admission;
mod authorities;
mod client;
mod deadline;
mod error;
mod limiter;
mod prometheus;
mod server;
mod tls;

pub use address::{Client, Networks};
pub use admission::{Place, Places};
pub use authorities::Authorities;
pub use client::{BodyError, client_builder, read_bounded};
pub use error::{Error, causes};
pub use limiter::{Rate, RateLimiter};
pub use prometheus::{install_metrics, metrics_response};
pub use server::{Server, ServerLimits};
pub use tls::Identity;
