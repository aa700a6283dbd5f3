//! Step 7: settling. No clock has a say in what it decides.
//!
//! Messages are run ahead, side by side, and their changes are then merged one message at a time. A run that an earlier
//! merge has made stale is made again. So the result is always that of settling the log in its order.

use std::{collections::VecDeque, sync::Arc};

use fastset_protocol::Address;
use fastset_setl::{Blocked, Effect, Ending, Stage};

use super::{
    Replica, Role, Settlement,
    presettled::{Heights, Waiting},
    runs::Slice,
    waits::Trigger,
};
use crate::{
    job::{Finished, Purpose},
    message::{Certified, Signed, Slot},
    request::Taken,
    rows::Origin,
    run::Run,
    store::StoreError,
    view::Source,
};

/// A heavy message whose run has come back stale this often is run on the core's own thread, so that it does settle.
const MAX_SETTLING_JOBS: u32 = 3;

/// What step 7 makes of a message that is next in its lane.
enum Ruling {
    Apply(Box<Run>),
    Skip,
    /// It is invalid here, and stays so until one of these things changes.
    Wait(Blocked),
    /// It is heavy, and is to be run in the background.
    Postpone,
}

/// The jobs for one lane's next message.
#[derive(Default)]
pub(super) struct SettlingJobs {
    count: u32,
    is_out: bool,
}

/// Lanes whose next message may have become valid.
type Woken = VecDeque<Address>;

impl Replica {
    /// Runs a certified message that is next in its lane, unless step 3 left a run that is still current.
    pub(super) fn run_ahead(&self, slice: &mut Slice, signed: &Signed) -> Result<(), StoreError> {
        let message = signed.message();
        if message.nonce != slice.state.account(&message.account)?.nonce {
            return Ok(());
        }
        if !self.runs.get(&signed.id()).map_or(Ok(false), |run| self.state.is_current(run))? {
            let run = self.run(&slice.state, message, Stage::Settle, self.schedule.light_work)?;
            slice.keep(signed.id(), run);
        }
        Ok(())
    }

    /// Settles a new certificate if it can, and otherwise keeps it among the presettled.
    pub(super) fn settle_or_hold(&mut self, waiting: Waiting, is_urgent: bool) -> Result<Taken, StoreError> {
        let (lane, nonce) = waiting.certified.signed.slot().place();
        let has_room = self.presettled.bytes() < self.limits.presettled_bytes;
        let is_next = nonce == self.account(&lane)?.nonce;
        match is_next
            .then(|| self.rule(&waiting.certified.signed, &waiting.heights, has_room && !is_urgent))
            .transpose()?
        {
            // One that can settle needs no room, so a log that arrives in order is never held up by a full set.
            Some(ruling @ (Ruling::Apply(_) | Ruling::Skip)) => {
                let mut woken = Woken::new();
                self.settle(waiting, ruling, &mut woken)?;
                self.settle_lanes(woken)?;
            }
            _ if !has_room => return Ok(Taken::NoRoom),
            ruling => {
                ruling.into_iter().for_each(|ruling| self.put_off(&waiting.certified.signed, ruling));
                self.presettled.insert(waiting);
            }
        }
        Ok(Taken::Held)
    }

    /// Settles the next message of each of these lanes if it can, and of each lane that this wakes.
    pub(super) fn settle_lanes(&mut self, mut woken: Woken) -> Result<(), StoreError> {
        while let Some(lane) = woken.pop_front() {
            if self.is_settling_in_background(&lane) || self.presettled.waits.defer_if_over_budget(&lane) {
                continue;
            }
            let place = (lane, self.account(&lane)?.nonce);
            let Some(waiting) = self.presettled.get(&place) else { continue };
            let signed = waiting.certified.signed.clone();
            match self.rule(&signed, &waiting.heights.clone(), true)? {
                ruling @ (Ruling::Wait(_) | Ruling::Postpone) => self.put_off(&signed, ruling),
                ruling => {
                    self.presettled.waits.end(&lane);
                    self.settling_jobs.remove(&lane);
                    if let Some(waiting) = self.presettled.remove(&place) {
                        self.settle(waiting, ruling, &mut woken)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Tries the messages that were deferred because their tries had cost too much. Call it often.
    pub fn retry_deferred(&mut self, now_ms: u64) -> Result<(), StoreError> {
        self.presettled.waits.refill(now_ms);
        while let Some(lane) = self.presettled.waits.next_deferred() {
            self.settle_lanes([lane].into())?;
        }
        Ok(())
    }

    /// Whether this lane's next message is certified, and out as a job.
    pub fn is_settling_in_background(&self, lane: &Address) -> bool {
        self.settling_jobs.get(lane).is_some_and(|jobs| jobs.is_out)
    }

    /// Takes the result of a job. If the job is one of step 3, it is given back.
    pub fn finish_settling(&mut self, finished: Finished) -> Result<Option<Finished>, StoreError> {
        if finished.job.purpose != Purpose::Settle {
            return Ok(Some(finished));
        }
        let lane = finished.job.signed.message().account;
        self.settling_jobs.entry(lane).or_default().is_out = false;
        self.runs.insert(finished.job.signed.id(), finished.run);
        self.settle_lanes([lane].into()).map(|()| None)
    }

    fn rule(&mut self, signed: &Signed, heights: &Heights, can_wait: bool) -> Result<Ruling, StoreError> {
        let lane = signed.message().account;
        // Where messages may be skipped their order matters, so a log must not be overtaken while it is replayed.
        let may_postpone = can_wait
            && !self.allows_skipping()
            && self.settling_jobs.get(&lane).is_none_or(|jobs| jobs.count < MAX_SETTLING_JOBS);
        let run = match self.runs.remove(&signed.id()) {
            Some(run) if (may_postpone || run.ending != Ending::Interrupted) && self.state.is_current(&run)? => run,
            _ => {
                let most_work = if may_postpone { self.schedule.light_work } else { u64::MAX };
                self.with_slice(|replica, slice| replica.run(&slice.state, signed.message(), Stage::Settle, most_work))?
            }
        };
        Ok(match run.ending {
            Ending::Valid { .. } => Ruling::Apply(run),
            Ending::Interrupted => Ruling::Postpone,
            _ if self.may_skip(signed, heights)? => Ruling::Skip,
            Ending::Blocked(blocked) => Ruling::Wait(blocked),
            Ending::Refused(_) => unreachable!("of step 3, only valid runs are kept"),
        })
    }

    /// Arranges for a message that cannot settle now to be looked at again.
    fn put_off(&mut self, signed: &Arc<Signed>, ruling: Ruling) {
        let lane = signed.message().account;
        if let Ruling::Wait(blocked) = ruling {
            self.settling_jobs.remove(&lane);
            self.presettled.waits.block(lane, &blocked);
        } else {
            let jobs = self.settling_jobs.entry(lane).or_default();
            *jobs = SettlingJobs { count: jobs.count + 1, is_out: true };
            self.start_job(signed.clone(), Purpose::Settle);
        }
    }

    /// Changes the state, the nonce and the log together, and clears pending whatever it held.
    fn settle(&mut self, waiting: Waiting, ruling: Ruling, woken: &mut Woken) -> Result<(), StoreError> {
        let Waiting { certified, origin, .. } = waiting;
        let message = certified.signed.message();
        let skipped = !matches!(ruling, Ruling::Apply(_));
        let run = match ruling {
            Ruling::Apply(run) => run,
            _ => Run::record(&self.state.reading(), self.height(), self.role == Role::Follower, |state| {
                Ending::Valid { outcome: self.engine.skip(state, message), reads_balances: false }
            })?,
        };
        let effects = self.merge(certified.signed.slot(), *run, woken)?;
        self.promises.clear(&mut self.state.draft, &message.account);
        if self.presettled.count() > 0 {
            woken.push_back(message.account);
        }
        self.append_to_log(certified, skipped, effects, origin);
        Ok(())
    }

    /// Settles once more a message that an install has undone. It leaves the promises for the lane's later nonce.
    pub(super) fn settle_again(&mut self, certified: Arc<Certified>, origin: Origin) -> Result<(), StoreError> {
        let slot = certified.signed.slot();
        let message = certified.signed.message();
        let run = self.with_slice(|replica, slice| replica.run(&slice.state, message, Stage::Settle, u64::MAX))?;
        if !matches!(run.ending, Ending::Valid { .. }) || self.account(&slot.account)?.nonce != slot.nonce {
            return Err(StoreError::Damaged(format!("{} had settled, and is invalid on top of the snapshot", slot.id)));
        }
        let effects = self.merge(slot, *run, &mut Woken::new())?;
        self.append_to_log(certified, false, effects, origin);
        Ok(())
    }

    fn append_to_log(&mut self, certified: Arc<Certified>, skipped: bool, effects: Vec<Effect>, origin: Origin) {
        let voters = certified.voters(self.committee());
        let position = self.height();
        self.log.push(Settlement { position, certified, skipped, voters, effects, origin, settled_at_ms: 0 });
    }

    /// Makes the changes of a current run, uses up its lane's nonce, and gives its effects.
    fn merge(&mut self, slot: Slot, run: Run, woken: &mut Woken) -> Result<Vec<Effect>, StoreError> {
        let lane = slot.account;
        let Ending::Valid { outcome, .. } = run.ending else { unreachable!("only a valid run is applied") };
        let mut is_nonce_used = false;
        for used in run.balances.iter().filter(|used| used.after != used.before) {
            is_nonce_used |= used.account == lane;
            let account = self.state.update(&used.account, |row| {
                // Others may have paid it, or it may have paid others, since the run. The sum cannot truly wrap.
                row.account.balance = row.account.balance.wrapping_add(used.after).wrapping_sub(used.before);
                if used.account == lane {
                    row.advance(slot.id);
                }
            })?;
            self.presettled.waits.wake(|| Trigger::balance(&used.account, account.balance), woken);
        }
        if !is_nonce_used {
            self.state.update(&lane, |row| row.advance(slot.id))?;
        }
        for (key, value) in outcome.writes {
            let change = || Trigger::row(&key);
            if self.presettled.waits.is_awaited(change) && self.state.row(&key)?.as_deref() != value.as_deref() {
                self.presettled.waits.wake(change, woken);
            }
            self.state.set_row(&key, value.map(Into::into), self.height() + 1);
        }
        Ok(outcome.effects)
    }
}
