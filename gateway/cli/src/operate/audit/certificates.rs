//! Checking the certificates in a validator's log, as any client would.

use std::ops::Range;

use fastset_protocol::{Certificate, Committee};
use fastset_validator::{
    Link, LinkError, Reply, Request,
    http::{HttpLink, MAX_PAGE_ITEMS},
};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

/// A log is read no further once it has this many bad certificates.
const MAX_BAD: usize = 100;

/// A settled log.
pub trait Log {
    /// Up to `limit` certificates from this position on, or none if the validator fails to read one of them.
    async fn page(&self, from: u64, limit: usize) -> Result<Option<Vec<Certificate>>, LinkError>;

    /// The first position that is not pruned, if this one is.
    async fn start_after(&self, _position: u64) -> Option<u64> {
        None
    }
}

impl Log for HttpLink {
    async fn page(&self, from: u64, limit: usize) -> Result<Option<Vec<Certificate>>, LinkError> {
        super::patiently(|| self.log_page(from, limit)).await
    }

    async fn start_after(&self, position: u64) -> Option<u64> {
        let reply = super::patiently(|| self.call(Request::Log { from: position, limit: 0 })).await;
        if let Ok(Reply::Pruned(start)) = reply { Some(start.position).filter(|start| *start > position) } else { None }
    }
}

/// What was found in one log.
#[derive(Debug, Default, Serialize)]
pub struct Checked {
    /// How many were looked at, the bad ones included.
    pub count: u64,
    /// How many were passed over, as the validator no longer has them.
    pub pruned: u64,
    pub bad: Vec<Bad>,
    /// Why the rest were not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Bad {
    #[serde(with = "fastset_protocol::decimal")]
    pub position: u64,
    pub why: String,
}

/// Checks the certificates at these positions, for as long as the deadline allows.
pub async fn check(log: &impl Log, committee: &Committee, positions: Range<u64>, deadline: Instant) -> Checked {
    let mut checked = Checked::default();
    let ended = timeout_at(deadline, read(log, committee, positions, &mut checked)).await;
    checked.error = ended.unwrap_or_else(|_| Err("time ran out: see --timeout and --last-certificates".into())).err();
    checked
}

async fn read(
    log: &impl Log,
    committee: &Committee,
    positions: Range<u64>,
    checked: &mut Checked,
) -> Result<(), String> {
    let mut limit = MAX_PAGE_ITEMS;
    while let position = positions.start + checked.count + checked.pruned
        && position < positions.end
    {
        if checked.bad.len() >= MAX_BAD {
            return Err(format!("it has at least {MAX_BAD} bad ones"));
        }
        limit = (position..positions.end).take(limit).count();
        let page = log.page(position, limit).await;
        if page.is_err()
            && let Some(start) = log.start_after(position).await
        {
            checked.pruned += start.min(positions.end) - position;
            continue;
        }
        match page.map_err(|error| error.to_string())? {
            Some(page) if page.is_empty() => return Err(format!("its log now ends at {position}")),
            Some(page) => {
                for (position, certificate) in (position..).zip(page.iter().take(limit)) {
                    checked.count += 1;
                    if let Err(error) = committee.check(certificate) {
                        checked.bad.push(Bad { position, why: format!("for {}, {error}", certificate.message.id()) });
                    }
                }
                limit = MAX_PAGE_ITEMS.min(2 * limit);
            }
            // Smaller pages close in on the one that cannot be read.
            None if limit > 1 => limit /= 2,
            None => {
                checked.count += 1;
                checked.bad.push(Bad { position, why: "the validator cannot read it".into() });
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use fastset_protocol::{Digest, Message, SecretKey, SignedRoot, Vote, merkle};

    use super::*;

    const NETWORK: Digest = Digest([0; 32]);

    /// A log of one validator, whose certificate at `short` has no vote and that at `unreadable` cannot be read.
    struct Fake {
        key: SecretKey,
        short: u64,
        unreadable: u64,
    }

    impl Log for Fake {
        async fn page(&self, from: u64, limit: usize) -> Result<Option<Vec<Certificate>>, LinkError> {
            let certificate = |nonce| {
                let message =
                    Message { network: NETWORK, account: self.key.address(), nonce, time: 0, claims: "".into() };
                let SignedRoot { validator, height, signature, .. } =
                    SignedRoot::sign(&NETWORK, merkle::leaf(&message.id(), 0), 0, &self.key);
                let vote = Vote { validator, height, index: 0, size: 1, path: vec![], signature };
                let votes = if nonce == self.short { vec![] } else { vec![vote] };
                (nonce != self.unreadable).then_some(Certificate { message, signature, round: 0, votes })
            };
            Ok((from..500).take(limit).map(certificate).collect())
        }
    }

    #[tokio::test]
    async fn bad_and_unreadable_certificates_are_found_by_position() {
        let log = Fake { key: SecretKey::from_seed([1; 32]), short: 7, unreadable: 333 };
        let committee = Committee::new(NETWORK, vec![log.key.address()], 0).unwrap();
        let deadline = Instant::now() + Duration::from_secs(3600);
        let checked = check(&log, &committee, 5..450, deadline).await;
        assert_eq!(Vec::from_iter(checked.bad.iter().map(|bad| bad.position)), [7, 333]);
        assert_eq!((checked.count, checked.error), (445, None));
        assert_eq!(check(&log, &committee, 490..510, deadline).await.error.unwrap(), "its log now ends at 500");
    }
}
