//! Who sent a request.

use std::{
    convert::Infallible,
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use axum::{
    extract::FromRequestParts,
    http::{Extensions, HeaderMap, request::Parts},
};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use crate::Error;

/// A set of IP addresses. In configuration it is a list such as `["10.0.0.0/8", "2001:db8::1"]`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks(Arc<[IpNet]>);

impl Networks {
    /// Reads addresses, and networks in CIDR form.
    pub fn parse<'a>(entries: impl IntoIterator<Item = &'a str>) -> Result<Self, Error> {
        let network = |entry: &str| {
            let single = || entry.trim().parse::<IpAddr>().map(|address| address.to_canonical().into());
            entry.trim().parse().or_else(|_| single()).map_err(|_| Error::Network(entry.to_owned()))
        };
        entries.into_iter().map(network).collect::<Result<_, _>>().map(Self)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

impl<'de> Deserialize<'de> for Networks {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::parse(Vec::<String>::deserialize(input)?.iter().map(String::as_str)).map_err(de::Error::custom)
    }
}

/// The sender of a request, as limits count it. A [`Server`](crate::Server) puts one in each request's extensions,
/// and handlers may take it as an extractor.
///
/// An IPv6 client is its whole /64, as one subscriber can use every address in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Client {
    address: IpAddr,
    privileged: bool,
}

impl Client {
    /// An ordinary client at this address.
    pub fn new(address: IpAddr) -> Self {
        let address = match address.to_canonical() {
            IpAddr::V6(full) => Ipv6Addr::from_bits(full.to_bits() >> 64 << 64).into(),
            short => short,
        };
        Self { address, privileged: false }
    }

    /// The client of a request. All requests that did not come through a [`Server`](crate::Server) share one.
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().copied().unwrap_or(Self::new(Ipv4Addr::UNSPECIFIED.into()))
    }

    /// Whether the operator listed this client in [`Server::with_privileged`](crate::Server::with_privileged).
    pub fn is_privileged(&self) -> bool {
        self.privileged
    }

    pub(crate) fn among(address: IpAddr, privileged: &Networks) -> Self {
        Self { privileged: privileged.contains(address), ..Self::new(address) }
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.address, if self.address.is_ipv6() { "/64" } else { "" })
    }
}

impl<S: Sync> FromRequestParts<S> for Client {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.extensions))
    }
}

/// Walks `X-Forwarded-For` from its end for as long as the hop that wrote the entry is a trusted proxy. All that
/// lies further left was written by the client, and may be false.
pub(crate) fn origin(peer: IpAddr, headers: &HeaderMap, proxies: &Networks) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut entries = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    let mut hop = peer;
    while proxies.contains(hop) {
        let Some(earlier) = entries.next().and_then(forwarded_address) else { break };
        hop = earlier;
    }
    hop
}

fn forwarded_address(entry: &[u8]) -> Option<IpAddr> {
    let entry = str::from_utf8(entry).ok()?.trim();
    let with_port = || entry.parse::<SocketAddr>().ok().map(|address| address.ip());
    entry.trim_matches(['[', ']']).parse().ok().or_else(with_port)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin_of(peer: &str, lines: &[&str]) -> String {
        let mut headers = HeaderMap::new();
        for line in lines {
            headers.append("x-forwarded-for", line.parse().unwrap());
        }
        origin(peer.parse().unwrap(), &headers, &Networks::parse(["10.0.0.0/8", "::1"]).unwrap()).to_string()
    }

    #[test]
    fn forwarded_addresses_are_believed_only_from_proxies() {
        assert_eq!(origin_of("192.0.2.9", &["192.0.2.1"]), "192.0.2.9");
        assert_eq!(origin_of("10.0.0.1", &["192.0.2.1"]), "192.0.2.1");
        assert_eq!(origin_of("::ffff:10.0.0.1", &["192.0.2.1:4711"]), "192.0.2.1");
        assert_eq!(origin_of("::1", &["[2001:db8::7]:80"]), "2001:db8::7");
        assert_eq!(origin_of("10.0.0.1", &["192.0.2.66, 192.0.2.1 , 10.0.0.2"]), "192.0.2.1");
        assert_eq!(origin_of("10.0.0.1", &["192.0.2.66", "192.0.2.1"]), "192.0.2.1");
        assert_eq!(origin_of("10.0.0.1", &["192.0.2.66, unknown"]), "10.0.0.1");
        assert_eq!(origin_of("10.0.0.1", &[]), "10.0.0.1");
    }

    #[test]
    fn an_ipv6_client_is_its_prefix_and_a_mapped_one_is_ipv4() {
        let client = |text: &str| Client::new(text.parse().unwrap());
        assert_eq!(client("2001:db8:0:1::1"), client("2001:db8:0:1:ffff::2"));
        assert_ne!(client("2001:db8:0:1::1"), client("2001:db8:0:2::1"));
        assert_eq!(client("::ffff:192.0.2.1"), client("192.0.2.1"));
        assert_ne!(client("::ffff:192.0.2.1"), client("::ffff:192.0.2.2"));
    }
}
