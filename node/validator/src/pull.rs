//! Catching up with one validator's log: list a page of it, fetch what is missing, and move on once all has settled.
//!
//! Each peer has a pull of its own with one request out at a time, so a dead, slow or lying peer holds up no other.

use std::{collections::VecDeque, sync::Arc};

use crate::{
    backoff::Backoff,
    grace::Grace,
    limits::MAX_SLOTS,
    message::{Certified, Slot},
    replica::{Replica, Standing},
    request::{Reply, Request},
    rows::LogStart,
    store::StoreError,
};

/// How often a peer that had nothing new is asked again.
const POLL_MS: u64 = 200;
const LONGEST_BACKOFF_MS: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The next request lists the log, when it is due.
    Resting,
    Listing,
    /// A reply has come, and has not been acted on.
    Answered,
    Fetching,
    /// Nothing more of the page is to be fetched, and it waits to settle.
    Settling,
}

#[derive(Debug)]
pub struct Pull {
    peer: usize,
    phase: Phase,
    timer: Backoff,
    /// The peer's entries from the end of its settled prefix on.
    page: VecDeque<Slot>,
    grace: Grace,
    /// The entries from this position on are too new to be fetched.
    fetch_before: u64,
    /// How many of the page were missing at the last fetch. Another fetch needs fewer.
    missing: usize,
    /// The most that one fetch asks for. It halves when one fails, as a reverse proxy or a slow line may pass only
    /// small ones, and doubles with each page that is done.
    fetch_limit: usize,
    /// The length of the peer's log, by its own word, once it has been listed.
    peer_height: Option<u64>,
    /// Catch-ups are numbered, from 1. This is the last that was asked for.
    wanted: u64,
    /// The last catch-up that a listing was sent for.
    listed: u64,
    /// The last catch-up whose listing has all settled.
    caught_up: u64,
    /// The catch-up under way, and the length of the peer's log that completes it.
    goal: Option<(u64, u64)>,
    /// Where the peer's log starts, if its last reply said that the entries asked for are pruned.
    start: Option<LogStart>,
    /// Whether the last listing found the peer's log as long as the one before had.
    is_idle: bool,
}

impl Pull {
    pub fn new(peer: usize) -> Self {
        Self {
            peer,
            phase: Phase::Resting,
            timer: Backoff::new(LONGEST_BACKOFF_MS),
            page: VecDeque::new(),
            grace: Grace::default(),
            fetch_before: u64::MAX,
            missing: usize::MAX,
            fetch_limit: MAX_SLOTS,
            peer_height: None,
            wanted: 1,
            listed: 0,
            caught_up: 0,
            goal: None,
            start: None,
            is_idle: false,
        }
    }

    pub fn peer_height(&self) -> u64 {
        self.peer_height.unwrap_or(0)
    }

    pub(crate) fn has_listed(&self) -> bool {
        self.peer_height.is_some()
    }

    pub fn is_failing(&self) -> bool {
        self.timer.is_failing()
    }

    /// Takes the news that a certificate has settled which was brought here, and not fetched.
    pub(crate) fn note_delivery(&mut self, now_ms: u64) {
        self.grace.note_delivery(now_ms);
    }

    /// Lists the log without waiting. [`Pull::caught_up`] reaches this rising number once all of that listing has settled.
    pub fn start_catch_up(&mut self, number: u64) {
        self.wanted = number;
    }

    pub fn caught_up(&self) -> u64 {
        self.caught_up
    }

    /// How far the replica's log is from the length that f + 1 peers claim, one of whom is honest.
    pub fn behind<'a>(pulls: impl Iterator<Item = &'a Self>, replica: &Replica) -> u64 {
        let mut heights: Vec<_> = pulls.map(Self::peer_height).collect();
        heights.sort_unstable();
        heights[heights.len() - 1 - replica.committee().faults()].saturating_sub(replica.height())
    }

    /// Moves the peer's prefix over what has settled, and gives the next request, if one is due.
    /// `is_held` tells of certificates that the caller has, and has not given to the replica yet.
    pub fn poll(
        &mut self,
        replica: &mut Replica,
        is_held: impl Fn(&Slot) -> bool,
        now_ms: u64,
    ) -> Result<Option<Request>, StoreError> {
        if matches!(self.phase, Phase::Listing | Phase::Fetching) {
            return Ok(None);
        }
        self.pass_over_unneeded(replica, now_ms)?;
        let moved = self.advance(replica)?;
        let from = replica.prefix(self.peer);
        if self.phase != Phase::Resting && self.page.is_empty() {
            self.phase = Phase::Resting;
            self.fetch_limit = (2 * self.fetch_limit).min(MAX_SLOTS);
            self.timer.succeed(if moved >= MAX_SLOTS / 2 || moved > 0 && self.goal.is_some() {
                0
            } else {
                now_ms + POLL_MS
            });
        }
        if self.phase == Phase::Answered {
            return self.fetch(replica, is_held, now_ms);
        }
        let is_wanted_now = self.phase == Phase::Resting && self.listed < self.wanted && !self.timer.is_failing();
        if !is_wanted_now && !self.timer.is_due(now_ms) {
            return Ok(None);
        }
        self.phase = Phase::Listing;
        self.listed = self.wanted;
        Ok(Some(Request::Log { from, limit: if replica.awaits_snapshot() { 0 } else { MAX_SLOTS } }))
    }

    /// Moves the peer's prefix over the entries that it has pruned, and those that a checkpoint held here covers.
    fn pass_over_unneeded(&mut self, replica: &mut Replica, now_ms: u64) -> Result<(), StoreError> {
        let before = replica.prefix(self.peer);
        match self.start.take() {
            // Where messages may be skipped there are no checkpoints, and a prefix must be true.
            Some(start) if start.position <= before || replica.allows_skipping() => self.fail(now_ms),
            Some(start) => replica.pass_over_pruned(self.peer, start)?,
            None => {}
        }
        replica.extend_prefix(self.peer, replica.covered(self.peer))?;
        if replica.prefix(self.peer) > before || replica.awaits_snapshot() {
            self.page.clear();
        }
        Ok(())
    }

    fn advance(&mut self, replica: &mut Replica) -> Result<usize, StoreError> {
        let from = replica.prefix(self.peer);
        let mut moved = 0;
        while let Some(slot) = self.page.front() {
            if !matches!(replica.standing(slot)?, Standing::Settled | Standing::Forgotten) {
                break;
            }
            // A log names no message twice, so a settled prefix is never longer than the replica's own log.
            if from + moved as u64 >= replica.height() {
                replica.note_shortfall(self.peer);
                break;
            }
            self.page.pop_front();
            moved += 1;
        }
        replica.extend_prefix(self.peer, from + moved as u64)?;
        if self.peer_height == Some(replica.prefix(self.peer)) {
            replica.close_gaps_of_archive(self.peer, std::mem::take(&mut self.is_idle));
        }
        let is_met = |(_, height): &mut (u64, u64)| {
            *height <= replica.prefix(self.peer) && !replica.awaits_snapshot() && replica.missed_history().is_none()
        };
        if let Some((number, _)) = self.goal.take_if(is_met) {
            self.caught_up = number;
        }
        Ok(moved)
    }

    fn fetch(
        &mut self,
        replica: &Replica,
        is_held: impl Fn(&Slot) -> bool,
        now_ms: u64,
    ) -> Result<Option<Request>, StoreError> {
        let mut missing = Vec::new();
        for (_, slot) in (replica.prefix(self.peer)..self.fetch_before).zip(&self.page) {
            if !is_held(slot) && replica.standing(slot)? == Standing::Unknown {
                missing.push(slot.place());
            }
        }
        if missing.is_empty() {
            self.phase = Phase::Settling;
            self.timer.succeed(now_ms + POLL_MS);
        } else if missing.len() < self.missing {
            self.phase = Phase::Fetching;
            self.missing = missing.len();
            missing.truncate(self.fetch_limit);
            return Ok(Some(Request::Fetch(missing)));
        } else {
            self.fail(now_ms);
        }
        Ok(None)
    }

    /// Takes the reply to the last request, or with none, its failure. The caller must check the certificates.
    pub fn replied(&mut self, reply: Option<Reply>, now_ms: u64) -> Vec<Arc<Certified>> {
        match (self.phase, reply) {
            (Phase::Listing, Some(Reply::Log { height, slots })) if slots.len() <= MAX_SLOTS => {
                self.phase = Phase::Answered;
                self.page = slots.into();
                self.missing = usize::MAX;
                self.is_idle = self.peer_height == Some(height);
                self.peer_height = Some(height);
                self.fetch_before = self.grace.fetch_before(height, now_ms);
                // A goal that is still unmet stands, or steady traffic would move it for ever.
                let (number, goal) = self.goal.unwrap_or((self.listed, height));
                self.goal = Some((number, goal.min(height)));
            }
            (Phase::Listing, Some(Reply::Pruned(start))) => {
                self.phase = Phase::Answered;
                self.page.clear();
                self.start = Some(start);
                self.is_idle = false;
                self.peer_height = Some(self.peer_height().max(start.position));
            }
            (Phase::Fetching, Some(Reply::Certificates(certificates))) if certificates.len() <= self.missing => {
                self.phase = Phase::Answered;
                return certificates;
            }
            (Phase::Fetching, None) => {
                self.fetch_limit = self.fetch_limit.min(self.missing).div_ceil(2);
                self.fail(now_ms);
            }
            _ => self.fail(now_ms),
        }
        Vec::new()
    }

    /// Leaves the peer alone for a while.
    pub fn fail(&mut self, now_ms: u64) {
        self.phase = Phase::Resting;
        self.timer.fail(now_ms);
    }
}
