//! Step 6, presettle, and step 7, settle. No clock has a say in what either decides.

use std::{collections::VecDeque, sync::Arc};

use fastset_protocol::{Address, Message, Policy};
use fastset_setl::{Blocked, Effect, Outcome};

use super::{
    CONFLICT_PREFIX, Replica, Role, Settlement, Standing, prefix_key,
    presettled::{Heights, Waiting},
    waits::Trigger,
};
use crate::{Certified, Origin, StoreError, Taken, store::Table, voter::pending::Pending};

/// What step 7 makes of a message that is next in its lane.
enum Ruling {
    Apply(Outcome),
    Skip,
    /// It is invalid here, and stays so until one of these things changes.
    Wait(Blocked),
}

/// Lanes whose next message may have become valid.
type Woken = VecDeque<Address>;

impl Replica {
    /// Step 6: checks a certificate and takes it. It settles at once if it can, and so does all that waited for it.
    pub fn presettle(&mut self, certified: Arc<Certified>, origin: Origin) -> Result<Taken, StoreError> {
        let slot = certified.signed.slot();
        let standing = self.standing(&slot)?;
        if standing == Standing::Settled {
            return Ok(Taken::Held);
        }
        let Ok(certified) = certified.checked(self.committee()) else { return Ok(Taken::Invalid) };
        if standing == Standing::Presettled {
            if self.presettled.add_votes(&certified, self.network.committee()) && self.is_overdue(&slot.account)? {
                self.settle_lanes([slot.account].into())?;
            }
            return Ok(Taken::Held);
        }
        if self.is_decided(&slot.place())? {
            self.raise_alarm(&certified);
            return Ok(Taken::Invalid);
        }
        let mut heights = Heights::default();
        heights.add_all(&certified.ballots, self.committee());
        self.take(Waiting { certified, heights, origin })
    }

    fn take(&mut self, waiting: Waiting) -> Result<Taken, StoreError> {
        let (lane, nonce) = waiting.certified.signed.slot().place();
        let is_next = nonce == self.account(&lane)?.nonce;
        match is_next.then(|| self.rule(&waiting)).transpose()? {
            // One that can settle needs no room, so a log that arrives in order is never held up by a full set.
            Some(ruling @ (Ruling::Apply(_) | Ruling::Skip)) => {
                let mut woken = Woken::new();
                self.enter(waiting, ruling, &mut woken)?;
                self.settle_lanes(woken)?;
            }
            _ if self.presettled.bytes() >= self.limits.presettled_bytes => return Ok(Taken::NoRoom),
            Some(Ruling::Wait(blocked)) => {
                self.presettled.insert(waiting);
                self.presettled.waits.block(lane, &blocked);
            }
            None => self.presettled.insert(waiting),
        }
        Ok(Taken::Held)
    }

    /// Two quorums share f + 1 validators, so over f have voted twice. The other certificate is stored already.
    fn raise_alarm(&mut self, certified: &Certified) {
        if !std::mem::replace(&mut self.halted, true) {
            let (id, Message { account, nonce, .. }) = (certified.signed.id(), certified.signed.message());
            tracing::error!(%account, nonce, %id, "two messages are certified for one nonce: over f validators are faulty");
            metrics::gauge!("fastset_halted").set(1);
            self.books.draft.write(Table::Notes, &[CONFLICT_PREFIX, &id.0].concat(), &certified.to_certificate());
        }
    }

    /// Step 7: settles the next message of each of these lanes if it can, and of each lane that this wakes.
    pub(super) fn settle_lanes(&mut self, mut woken: Woken) -> Result<(), StoreError> {
        while let Some(lane) = woken.pop_front() {
            if self.presettled.waits.defer_if_over_budget(&lane) {
                continue;
            }
            let place = (lane, self.account(&lane)?.nonce);
            let Some(waiting) = self.presettled.get(&place) else { continue };
            match self.rule(waiting)? {
                Ruling::Wait(blocked) => self.presettled.waits.block(lane, &blocked),
                ruling => {
                    self.presettled.waits.end(&lane);
                    if let Some(waiting) = self.presettled.remove(&place) {
                        self.enter(waiting, ruling, &mut woken)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Tries the messages that were put off because their tries had cost too much. Call it often.
    pub fn retry_deferred(&mut self, now_ms: u64) -> Result<(), StoreError> {
        self.presettled.waits.refill(now_ms);
        while let Some(lane) = self.presettled.waits.next_deferred() {
            self.settle_lanes([lane].into())?;
        }
        Ok(())
    }

    fn rule(&self, waiting: &Waiting) -> Result<Ruling, StoreError> {
        let message = waiting.certified.signed.message();
        Ok(match self.books.with_state(|state| self.engine.settle(state, message))? {
            Ok(outcome) => Ruling::Apply(outcome),
            _ if self.may_skip(waiting)? => Ruling::Skip,
            Err(blocked) => Ruling::Wait(blocked),
        })
    }

    /// The Monotonicity Enforcement Resolution. A message that was once valid here, or that an honest voter found
    /// valid in a state that this one has passed, is invalid for good and not because this replica is behind.
    fn may_skip(&self, waiting: &Waiting) -> Result<bool, StoreError> {
        let signed = &waiting.certified.signed;
        let found_valid = || -> Result<bool, StoreError> {
            Ok(self.role == Role::Validator && Pending::load(self, signed.slot().place())?.found_valid(&signed.id()))
        };
        Ok(self.network.genesis().policy == Policy::Any
            && (self.passes_height_test(&waiting.heights) || found_valid()?))
    }

    /// Whether all that f + 1 of these voters had settled when they voted is settled here.
    pub(super) fn passes_height_test(&self, heights: &Heights) -> bool {
        heights.iter().filter(|&(voter, height)| self.prefixes[voter] >= height).count() > self.committee().faults()
    }

    /// How many of this validator's first log entries are known to be settled here.
    pub fn prefix(&self, validator: usize) -> u64 {
        self.prefixes[validator]
    }

    /// Records that more of a validator's log is settled here, which may let invalid messages be skipped.
    pub fn extend_prefix(&mut self, validator: usize, length: u64) -> Result<(), StoreError> {
        if length <= self.prefixes[validator] {
            return Ok(());
        }
        self.prefixes[validator] = length;
        self.books.draft.jot(&prefix_key(validator), &length);
        if self.network.genesis().policy != Policy::Any {
            return Ok(());
        }
        let mut woken = Woken::new();
        for lane in self.presettled.waits.lanes() {
            woken.extend(self.is_overdue(&lane)?.then_some(lane));
        }
        self.settle_lanes(woken)
    }

    /// Whether the lane's next message has nothing left to wait for, and is to be skipped if it is still invalid.
    fn is_overdue(&self, lane: &Address) -> Result<bool, StoreError> {
        let waiting = self.presettled.get(&(*lane, self.account(lane)?.nonce));
        Ok(self.network.genesis().policy == Policy::Any
            && waiting.is_some_and(|waiting| self.passes_height_test(&waiting.heights)))
    }

    /// Changes the state, the nonce and the log together, and clears pending whatever it held.
    fn enter(&mut self, waiting: Waiting, ruling: Ruling, woken: &mut Woken) -> Result<(), StoreError> {
        let Waiting { certified, origin, .. } = waiting;
        let lane = certified.signed.message().account;
        let skipped = !matches!(ruling, Ruling::Apply(_));
        let outcome = match ruling {
            Ruling::Apply(outcome) => outcome,
            _ => self.books.with_state(|state| self.engine.skip(state, certified.signed.message()))?,
        };
        let effects = self.apply(outcome, woken)?;
        self.books.update(&lane, |account| account.nonce += 1)?;
        if self.role == Role::Validator && self.books.may_be_pending(&lane) {
            self.books.draft.remove(Table::Pending, &lane.to_bytes());
            self.books.set_may_be_pending(&lane, false);
        }
        if self.presettled.count() > 0 {
            woken.push_back(lane);
        }
        let voters = certified.ballots.iter().filter_map(|ballot| self.committee().index_of(&ballot.cast_by().0));
        let (position, voters) = (self.height(), voters.fold(0, |set, voter| set | 1 << voter));
        self.log.push(Settlement { position, certified, skipped, voters, effects, origin, settled_at_ms: 0 });
        Ok(())
    }

    fn apply(&mut self, outcome: Outcome, woken: &mut Woken) -> Result<Vec<Effect>, StoreError> {
        for (address, balance) in outcome.balances {
            let mut is_changed = false;
            self.books
                .update(&address, |account| is_changed = std::mem::replace(&mut account.balance, balance) != balance)?;
            if is_changed {
                self.presettled.waits.wake(Trigger::balance(&address, balance), woken);
            }
        }
        for (key, value) in outcome.writes {
            let change = Trigger::row(&key);
            let is_awaited = self.presettled.waits.first_woken_by(change).is_some();
            if is_awaited && self.books.row(&key)?.as_deref() != value.as_deref() {
                self.presettled.waits.wake(change, woken);
            }
            self.books.set_row(&key, value.map(Into::into));
        }
        Ok(outcome.effects)
    }
}
