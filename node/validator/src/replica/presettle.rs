//! Step 6: checking certificates and taking them.

use std::sync::Arc;

use fastset_protocol::Message;

use super::{
    CONFLICT_PREFIX, Replica, Standing,
    presettled::{Heights, Waiting},
    runs::Slice,
};
use crate::{message::Certified, request::Taken, rows::Origin, store::StoreError};

/// A certificate on its way into a replica.
pub struct Arrival {
    pub certified: Arc<Certified>,
    pub origin: Origin,
    /// Whether it must settle before those that come after it, even if it is heavy.
    pub is_urgent: bool,
}

impl From<Arc<Certified>> for Arrival {
    fn from(certified: Arc<Certified>) -> Self {
        Self { certified, origin: Origin::default(), is_urgent: false }
    }
}

/// What a first look at a certificate found.
enum Checked {
    AlreadySettled,
    NoQuorum,
    /// With only its good votes.
    Good(Arc<Certified>),
}

impl Replica {
    /// Step 6: checks certificates and takes them. Each settles at once if it can, and so does all that waited for it.
    ///
    /// They are checked and run side by side, and then taken in their order.
    pub fn presettle(&mut self, arrivals: Vec<Arrival>) -> Result<Vec<Taken>, StoreError> {
        self.load_accounts(arrivals.iter().map(|arrival| arrival.certified.signed.message().account))?;
        let checked = self.map_in_parallel(&arrivals, |replica, slice, one| replica.check(slice, &one.certified))?;
        let take = |(checked, arrival): (Checked, Arrival)| match checked {
            Checked::AlreadySettled => Ok(Taken::Held),
            Checked::NoQuorum => Ok(Taken::Invalid),
            Checked::Good(certified) => self.take(Arrival { certified, ..arrival }),
        };
        checked.into_iter().zip(arrivals).map(take).collect()
    }

    fn check(&self, slice: &mut Slice, certified: &Arc<Certified>) -> Result<Checked, StoreError> {
        let standing = self.standing_in(&slice.state, &certified.signed.slot())?;
        if standing == Standing::Settled {
            return Ok(Checked::AlreadySettled);
        }
        let Ok(certified) = certified.clone().checked_by(&mut slice.votes) else { return Ok(Checked::NoQuorum) };
        if standing == Standing::Unknown {
            self.run_ahead(slice, &certified.signed)?;
        }
        Ok(Checked::Good(certified))
    }

    fn take(&mut self, Arrival { certified, origin, is_urgent }: Arrival) -> Result<Taken, StoreError> {
        let slot = certified.signed.slot();
        if !self.is_decided(&slot.place())? {
            let mut heights = Heights::default();
            heights.add_all(&certified.ballots, self.committee());
            return self.settle_or_hold(Waiting { certified, heights, origin }, is_urgent);
        }
        match self.standing(&slot)? {
            // The alarm takes two known ids. After pruning, any old certificate would otherwise raise it.
            Standing::Settled | Standing::Forgotten => {}
            Standing::Presettled => {
                if self.presettled.add_votes(&certified, self.network.committee()) && self.is_overdue(&slot.account)? {
                    self.settle_lanes([slot.account].into())?;
                }
            }
            Standing::Unknown => {
                self.raise_alarm(&certified);
                return Ok(Taken::Invalid);
            }
        }
        Ok(Taken::Held)
    }

    /// Two quorums share f + 1 validators, so over f have voted twice. The other certificate is stored already.
    fn raise_alarm(&mut self, certified: &Certified) {
        if !std::mem::replace(&mut self.halted, true) {
            let id = certified.signed.id();
            let Message { account, nonce, .. } = certified.signed.message();
            tracing::error!(%account, nonce, %id, "two messages are certified for one nonce: over f validators are faulty");
            metrics::gauge!("fastset_halted").set(1);
            self.state.draft.write_note(&[CONFLICT_PREFIX, &id.0].concat(), &certified.to_certificate());
        }
    }
}
