//! Catching a store that has forgotten votes, by the votes that peers still hold.
//!
//! A vote carries the length of the voter's log, which was on disk before the vote left. So a good vote of ours from
//! a greater height proves that the store is an old copy. Finding none proves nothing: peers may be down.

use std::{sync::Arc, time::Duration};

use fastset_protocol::{Address, Committee};
use fastset_validator::{Certified, Link, Reply, Request, Slot};
use futures_util::{StreamExt, stream::FuturesUnordered};

/// How many certificates are read at each of the two places in a peer's log.
const SAMPLE: usize = 128;
/// A peer that hangs delays the start by this much.
const PATIENCE: Duration = Duration::from_secs(3);

/// Looks for a vote that `validator` cast at the height `from_height` or above, and gives that vote's height.
pub async fn find_vote(
    peers: &[Arc<dyn Link>],
    committee: &Committee,
    validator: Address,
    from_height: u64,
) -> Option<u64> {
    let own_vote = |certified: &Arc<Certified>| {
        let (id, votes) = (certified.signed.id(), certified.to_certificate().votes);
        let vote = votes.iter().find(|vote| vote.validator == validator && vote.height >= from_height)?;
        committee.signer_of(&vote.signed_root(&id, certified.round)?).map(|_| vote.height)
    };
    let others = peers.iter().zip(committee.validators()).filter(|(_, address)| **address != validator);
    let mut samples: FuturesUnordered<_> = others.map(|(peer, _)| sample(&**peer, from_height)).collect();
    let search = async {
        while let Some(certificates) = samples.next().await {
            if let Some(height) = certificates.iter().flatten().find_map(own_vote) {
                return Some(height);
            }
        }
        None
    };
    tokio::time::timeout(PATIENCE, search).await.ok().flatten()
}

/// The certificates from where the store ends, or the peer's log starts, and the peer's latest.
async fn sample(peer: &dyn Link, from: u64) -> Option<Vec<Arc<Certified>>> {
    let ask = async |from| peer.call(Request::Log { from, limit: SAMPLE }).await.ok();
    let list = async |from| {
        let reply = match ask(from).await? {
            Reply::Pruned(start) => ask(start.position).await?,
            reply => reply,
        };
        if let Reply::Log { slots, .. } = reply { Some(slots) } else { None }
    };
    let Ok(Reply::Status(status)) = peer.call(Request::Status).await else { return None };
    let first = list(from).await?;
    let last = list(status.height.saturating_sub(SAMPLE as u64)).await?;
    let places = first.iter().take(SAMPLE).chain(last.iter().take(SAMPLE)).map(Slot::place).collect();
    // A fetch could stop a peer of release 0.1.0. Such a peer refuses this, and so is no witness.
    let Ok(Reply::Certificates(certificates)) = peer.call(Request::Salvage(places)).await else { return None };
    Some(certificates.into_iter().take(2 * SAMPLE).collect())
}
