//! When to try a certified message again that is next in its lane and invalid here.
//!
//! It is *woken* by a change that could make it valid. Many such changes may be needed, as when it waits for a counter
//! to reach a threshold, and each try runs it whole. So tries that keep failing share a budget of work, which time
//! refills. A message that is woken while the budget is spent is *deferred* until it is not.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    hash::BuildHasher,
};

use fastset_protocol::Address;
use fastset_setl::{Blocked, limits::WORK};

/// How often a message may fail before its tries draw on the budget. One that lacks a payment or two never does.
const FREE_FAILURES: u32 = 3;
/// The most that the budget holds.
const BUDGET_WORK: u64 = WORK;
/// What a millisecond adds to the budget. A unit is about a nanosecond, so this is a tenth of the core's time.
const WORK_PER_MS: u64 = 100_000;
/// What a try costs beyond the work that SETL counts.
const TRY_WORK: u64 = 10_000;
/// The memory that it takes to remember one trigger.
const TRIGGER_BYTES: usize = 128;

/// A change that wakes a lane, or with the amount as it now stands, a change that has happened.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Trigger {
    /// The hash of a row's key or an address. Two may share one, which costs only a needless try.
    mark: u64,
    /// The least balance that matters. It is zero for a row.
    amount: u128,
}

impl Trigger {
    pub(super) fn row(key: &[u8]) -> Self {
        Self { mark: foldhash::fast::FixedState::default().hash_one(key), amount: 0 }
    }

    pub(super) fn balance(account: &Address, amount: u128) -> Self {
        Self { amount, ..Self::row(&account.to_bytes()) }
    }
}

#[derive(Default)]
struct Wait {
    /// There are none once it is woken.
    triggers: Vec<Trigger>,
    failures: u32,
    is_deferred: bool,
}

#[derive(Default)]
pub(super) struct Waits {
    by_lane: BTreeMap<Address, Wait>,
    by_trigger: BTreeSet<(Trigger, Address)>,
    deferred: VecDeque<Address>,
    /// The work that has been drawn from the budget and not yet refilled. One try can overdraw it.
    spent_work: u64,
    refilled_at_ms: u64,
}

impl Waits {
    pub(super) fn bytes(&self) -> usize {
        self.by_trigger.len() * TRIGGER_BYTES
    }

    /// The lanes whose next message has been found invalid.
    pub(super) fn lanes(&self) -> Vec<Address> {
        self.by_lane.keys().copied().collect()
    }

    /// Records a try that failed, and what the lane now waits for.
    pub(super) fn block(&mut self, lane: Address, blocked: &Blocked) {
        self.drop_triggers(&lane);
        let rows = blocked.rows.iter().map(|key| Trigger::row(key));
        let balances = blocked.balances.iter().map(|(account, least)| Trigger::balance(account, *least));
        let wait = self.by_lane.entry(lane).or_default();
        wait.triggers = rows.chain(balances).collect();
        self.by_trigger.extend(wait.triggers.iter().map(|&trigger| (trigger, lane)));
        if wait.failures >= FREE_FAILURES {
            self.spent_work = self.spent_work.saturating_add(blocked.work.saturating_add(TRY_WORK));
        }
        wait.failures = wait.failures.saturating_add(1);
    }

    /// Forgets a lane whose message has settled.
    pub(super) fn end(&mut self, lane: &Address) {
        self.drop_triggers(lane);
        if self.by_lane.remove(lane).is_some_and(|wait| wait.is_deferred) {
            self.deferred.retain(|deferred| deferred != lane);
        }
    }

    fn drop_triggers(&mut self, lane: &Address) {
        for trigger in self.by_lane.get_mut(lane).map(|wait| std::mem::take(&mut wait.triggers)).unwrap_or_default() {
            self.by_trigger.remove(&(trigger, *lane));
        }
    }

    /// Whether this change would wake any lane.
    pub(super) fn is_awaited(&self, change: impl Fn() -> Trigger) -> bool {
        !self.by_trigger.is_empty() && self.first_woken_by(change()).is_some()
    }

    fn first_woken_by(&self, change: Trigger) -> Option<Address> {
        let (trigger, lane) = self.by_trigger.range((Trigger { amount: 0, ..change }, Address::ZERO)..).next()?;
        (*trigger <= change).then_some(*lane)
    }

    /// Adds the lanes that this change wakes to `woken`.
    pub(super) fn wake(&mut self, change: impl Fn() -> Trigger, woken: &mut VecDeque<Address>) {
        while !self.by_trigger.is_empty()
            && let Some(lane) = self.first_woken_by(change())
        {
            self.drop_triggers(&lane);
            woken.push_back(lane);
        }
    }

    /// Defers a woken lane if it may not be tried now, and says whether it did.
    pub(super) fn defer_if_over_budget(&mut self, lane: &Address) -> bool {
        let is_spent = self.spent_work >= BUDGET_WORK;
        let Some(wait) = self.by_lane.get_mut(lane).filter(|wait| is_spent && wait.failures >= FREE_FAILURES) else {
            return false;
        };
        if !std::mem::replace(&mut wait.is_deferred, true) {
            self.deferred.push_back(*lane);
        }
        true
    }

    /// Adds to the budget for the time that has passed.
    pub(super) fn refill(&mut self, now_ms: u64) {
        let earned = now_ms.saturating_sub(self.refilled_at_ms).saturating_mul(WORK_PER_MS);
        self.spent_work = self.spent_work.saturating_sub(earned);
        self.refilled_at_ms = now_ms;
    }

    /// The lane that has been deferred the longest, if the budget allows a try.
    pub(super) fn next_deferred(&mut self) -> Option<Address> {
        let lane = self.deferred.pop_front_if(|_| self.spent_work < BUDGET_WORK)?;
        self.by_lane.get_mut(&lane)?.is_deferred = false;
        Some(lane)
    }
}
