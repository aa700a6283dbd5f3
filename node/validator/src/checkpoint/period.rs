//! One period at one validator: from pinning its store to having settled all that the leader had at its cut.
//!
//! The leader's word is not trusted. Whatever it lists, the result is the pinned state with some settled messages on
//! top, which is a valid state. A false list only makes a state that too few others sign.

use crate::{
    history::History,
    ledger::Ledger,
    limits::MAX_SLOTS,
    message::Slot,
    replica::{Mark, Replica, Standing},
    store::StoreError,
};

/// The leader cuts its log a third of a period after the start, and no later than this. By then it must have settled
/// all that the others have pinned, so their clocks and logs must be about that near to its own.
const LONGEST_CUT_DELAY_SECONDS: u64 = 3;
/// A period is given up this long after its start, so that a checkpoint's state is never much later than its time.
const LONGEST_WAIT_SECONDS: u64 = 30;
/// The most entries of the leader's log that are listed for one period.
const MAX_LISTED: u64 = 1 << 20;

/// When things happen in a period.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub start_ms: u64,
    pub cut_ms: u64,
    pub end_ms: u64,
    /// How many periods have been before it.
    number: u64,
}

impl Times {
    /// Those of the period that this moment is in, unless checkpoints are off.
    pub(super) fn around(now_ms: u64, history: &History) -> Option<Self> {
        let period_ms = history.seconds(history.checkpoint_seconds.into());
        let number = now_ms.checked_div(period_ms)?;
        let start_ms = number * period_ms;
        let cut_ms = start_ms + history.seconds(LONGEST_CUT_DELAY_SECONDS).min(period_ms / 3);
        Some(Self { start_ms, cut_ms, end_ms: start_ms + history.seconds(LONGEST_WAIT_SECONDS).min(period_ms), number })
    }

    /// A pin that is a little late still serves on a quiet network.
    pub(super) fn is_time_to_pin(&self, now_ms: u64) -> bool {
        now_ms < self.cut_ms + (self.cut_ms - self.start_ms)
    }
}

pub(super) struct Period {
    pub times: Times,
    pub leader: usize,
    pub pin: Ledger,
    pub mark: Mark,
    /// The height that the leader has named.
    pub cut: Option<u64>,
    /// All of the leader's entries before this position are in the pin.
    first: u64,
    /// The leader's entries from there on, as far as they have been listed.
    pub slots: Vec<Slot>,
    /// How many of those are known to have settled here.
    settled: usize,
}

impl Period {
    /// Pins the store. Call it only when all is committed.
    pub(super) fn start(replica: &mut Replica, times: Times, own_index: usize) -> Self {
        let leader = (times.number % replica.committee().size() as u64) as usize;
        Self {
            times,
            leader,
            pin: replica.ledger(),
            mark: replica.mark(times.start_ms),
            cut: None,
            first: if leader == own_index { replica.height() } else { replica.prefix(leader) },
            slots: Vec::new(),
            settled: 0,
        }
    }

    /// Why this validator cannot sign for the period, if that is plain already.
    pub(super) fn obstacle(&self) -> Option<&'static str> {
        match self.cut? {
            cut if cut < self.mark.height => Some("the leader was behind this validator, or its clock is ahead"),
            cut if cut > self.mark.height && cut.saturating_sub(self.first) > MAX_LISTED => {
                Some("this validator is far behind the leader")
            }
            _ => None,
        }
    }

    /// The position from which the leader's log is yet to be listed, and how many entries that leaves.
    pub(super) fn unlisted(&self) -> Option<(u64, u64)> {
        // With the pin as long as the cut, the two are the same or nobody else will sign it.
        let cut = self.cut.filter(|&cut| cut > self.mark.height && self.obstacle().is_none())?;
        let from = self.first.saturating_add(self.slots.len() as u64);
        (from < cut).then(|| (from, cut - from))
    }

    /// Takes a listing of the leader's log, and says whether it brought anything.
    pub(super) fn take_entries(&mut self, from: u64, slots: Vec<Slot>) -> bool {
        let Some((_, count)) = self.unlisted().filter(|(wanted, _)| *wanted == from) else { return true };
        self.slots.extend(slots.iter().take(count as usize));
        !slots.is_empty()
    }

    /// Whether the leader's log is settled here up to the cut. One call looks at a bounded number of entries.
    pub(super) fn is_settled(&mut self, replica: &Replica) -> Result<bool, StoreError> {
        for slot in self.slots.iter().skip(self.settled).take(MAX_SLOTS) {
            if !matches!(replica.standing(slot)?, Standing::Settled | Standing::Forgotten) {
                break;
            }
            self.settled += 1;
        }
        Ok(self.cut.is_some() && self.unlisted().is_none() && self.settled == self.slots.len())
    }
}
