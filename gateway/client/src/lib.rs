//! A client and a wallet for FastSet gateways.
//!
//! [`Client`] has a typed call for each route of the REST API, and believes what it is told. [`wallet`] holds keys,
//! checks certificates, and sees to it that no crash or lying gateway makes it sign two rivals. [`proofs`] checks
//! balances and fields against the validators' signatures.
//!
//! ```no_run
//! use fastset_client::{Client, models::SendOptions, protocol::{Message, SecretKey}};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("http://127.0.0.1:8080")?;
//! let (alice, bob) = (SecretKey::generate()?, SecretKey::generate()?.address());
//! client.faucet(alice.address(), 100).await?;
//!
//! let network = client.network().await?;
//! let message = Message {
//!     network: network.id,
//!     account: alice.address(),
//!     nonce: client.account(&alice.address()).await?.nonce,
//!     time: network.time,
//!     claims: format!("transfer({bob}, 25)"),
//! };
//! let receipt = client.submit(&message.sign(&alice), &SendOptions::default()).await?;
//! println!("{} is {}", receipt.id, receipt.status.as_str());
//! # Ok(())
//! # }
//! ```

mod error;
mod events;
mod http;
mod list;
pub mod proofs;
mod routes;
pub mod wallet;

pub use error::Error;
pub use events::{Event, Events};
pub use fastset_models as models;
pub use fastset_protocol as protocol;
pub use http::{Builder, Client};
pub use list::List;
