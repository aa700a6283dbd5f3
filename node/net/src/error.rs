//! Why a server or a client could not be set up.

use std::{io, net::SocketAddr, path::PathBuf};

/// Why a server or a client could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the address {0} is already in use: stop the process that listens there, or choose another port")]
    InUse(SocketAddr),
    #[error("cannot listen on {address}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot use {} for TLS: {reason}", path.display())]
    Tls { path: PathBuf, reason: String },
    #[error("{0:?} is neither an IP address nor a network such as 10.0.0.0/8")]
    Network(String),
    #[error("a rate needs a per_second between 0.000001 and 1000000000, and a burst of at least 1")]
    Rate,
}

/// An error and its causes on one line. HTTP libraries keep the useful part, such as "connection refused", for last.
pub fn causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
