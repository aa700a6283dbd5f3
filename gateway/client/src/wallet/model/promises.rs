//! What the wallet has told its user, held against what the validators have done.

use std::collections::{BTreeMap, BTreeSet};

use fastset_models::{Receipt, Status};
use fastset_protocol::Digest;

use super::gateway::Gateway;

/// What the user was last told of an order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// It failed with nothing signed. It stays unpaid, unless the user sends it again.
    Unsigned,
    Paid(Digest),
    /// Its message will never settle.
    Void(Digest),
}

#[derive(Default)]
pub struct Promises {
    /// By claims, as no two orders have the same.
    verdicts: BTreeMap<String, Verdict>,
    withdrawn: BTreeSet<Digest>,
    /// The highest nonce whose outcome was called unknown.
    unknown_nonce: Option<u64>,
}

impl Promises {
    pub fn verdict(&self, claims: &str) -> Option<Verdict> {
        self.verdicts.get(claims).copied()
    }

    /// Notes that the user sends an order, for the first time or again.
    pub fn order(&mut self, claims: &str) {
        self.verdicts.retain(|known, verdict| known != claims || *verdict != Verdict::Unsigned);
    }

    pub fn tell(&mut self, claims: &str, verdict: Verdict) {
        let first = *self.verdicts.entry(claims.to_owned()).or_insert(verdict);
        assert_eq!(first, verdict, "an order's outcome has changed: {claims}");
    }

    pub fn tell_outcome(&mut self, claims: &str, receipt: &Receipt) {
        match receipt.status {
            Status::Settled | Status::Certified => self.tell(claims, Verdict::Paid(receipt.id)),
            Status::Superseded | Status::Skipped => self.tell(claims, Verdict::Void(receipt.id)),
            _ => {}
        }
    }

    /// Notes that a message was said never to settle.
    pub fn withdraw(&mut self, id: Digest) {
        self.withdrawn.insert(id);
    }

    /// Notes that a checkpoint was said to be too late to tell which message used a nonce.
    pub fn give_up_on(&mut self, nonce: u64) {
        self.unknown_nonce = self.unknown_nonce.max(Some(nonce));
    }

    /// The first promise that is broken.
    pub fn broken(&self, gateway: &Gateway) -> Option<String> {
        if let Some(nonce) = self.unknown_nonce.filter(|nonce| nonce + 1 >= gateway.validators.nonce()) {
            return Some(format!("gives up on a message that can still be decided, at the nonce {nonce}"));
        }
        let mut signed = BTreeMap::new();
        for seen in &gateway.seen {
            let place = (seen.message.nonce, seen.round());
            if *signed.entry(place).or_insert(&seen.message) != &seen.message {
                return Some(format!("signs a rival, at the nonce and round {place:?}"));
            }
        }
        let mut paid = BTreeMap::new();
        for message in gateway.validators.certified().map(|certificate| &certificate.message) {
            let id = message.id();
            if self.withdrawn.contains(&id) {
                return Some(format!("pays what it called withdrawn: {}", message.claims));
            }
            if !message.claims.is_empty() && *paid.entry(&message.claims).or_insert(id) != id {
                return Some(format!("pays twice: {}", message.claims));
            }
        }
        self.verdicts.iter().find_map(|(claims, verdict)| match (verdict, paid.get(claims)) {
            (Verdict::Paid(told), Some(id)) if told == id => None,
            (Verdict::Paid(_), _) => Some(format!("reports a payment that was not made: {claims}")),
            (_, Some(_)) => Some(format!("pays what it called failed: {claims}")),
            (_, None) => None,
        })
    }
}
