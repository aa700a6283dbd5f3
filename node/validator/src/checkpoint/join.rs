//! Joining from a snapshot: when to, which one, from whom, and when to give it up for a later one.

use fastset_protocol::{Checkpoint, Digest};

use super::{Piece, download, download::Download, served::Served};
use crate::{
    backoff::Backoff,
    history::{History, Joining},
    refusal::Code,
    replica::{Installed, OWN_ENTRIES_FILE, Replica},
    request::{Reply, Request},
    store::StoreError,
};

/// The note that holds the checkpoint whose snapshot is being fetched.
const FETCHING_KEY: &[u8] = b"fetching";
/// A source that has sent no good piece for this long no longer counts as having the snapshot.
const PATIENCE_SECONDS: u64 = 30;
/// A source rests this long after a piece that is much smaller than it could have been.
const REST_MS: u64 = 50;

pub(super) struct Join {
    history: History,
    download: Option<Download>,
    /// One for each validator.
    sources: Vec<Source>,
    /// A validator's own place among those.
    own_index: Option<usize>,
    pub served: Served,
    /// When the download last gained more than a crumb, or was first waited for.
    advanced_at_ms: Option<u64>,
    /// Whether this is a gateway that has just been set up, and has yet to choose between a snapshot and a replay.
    is_new: bool,
    /// The time of the last checkpoint whose snapshot could not be used.
    unusable_time_ms: u64,
}

#[derive(Clone)]
struct Source {
    /// When it last sent a good piece, or was first waited for.
    heard_at_ms: Option<u64>,
    /// Whether it has said that it does not have the snapshot.
    lacks_it: bool,
    rest: Backoff,
}

const FRESH_SOURCE: Source = Source { heard_at_ms: None, lacks_it: false, rest: Backoff::new(REST_MS) };

impl Join {
    pub(super) fn open(replica: &mut Replica, own_index: Option<usize>) -> Result<Self, StoreError> {
        let history = replica.limits().history;
        let mut join = Self {
            history,
            download: None,
            sources: vec![FRESH_SOURCE; replica.committee().size()],
            own_index,
            served: Served::new(replica.committee().size()),
            advanced_at_ms: None,
            is_new: own_index.is_none() && replica.height() == 0,
            unusable_time_ms: 0,
        };
        let fetching: Option<Checkpoint> = replica.draft().read_note(FETCHING_KEY)?;
        let is_wanted = |one: &Checkpoint| !history.archive && one.time > replica.held_checkpoint_time_ms();
        if let Some(checkpoint) = fetching.filter(is_wanted) {
            join.start(replica, checkpoint)?;
        }
        Ok(join)
    }

    pub(super) fn file_name(&self) -> Option<String> {
        self.download.as_ref().map(|download| download::file_name(download.checkpoint()))
    }

    pub(super) fn is_complete(&self) -> bool {
        self.download.as_ref().is_some_and(Download::is_complete)
    }

    pub(super) fn progress(&self, replica: &Replica) -> Option<Joining> {
        let Some(download) = &self.download else {
            let is_stranded = self.history.archive && replica.gap_count() >= replica.committee().quorum();
            return is_stranded.then_some(Joining::Stranded);
        };
        let Checkpoint { time: time_ms, rows, .. } = *download.checkpoint();
        Some(match download.is_complete() {
            true => Joining::Installing { time_ms },
            false => Joining::Fetching { time_ms, fetched_rows: download.fetched_rows(), rows },
        })
    }

    /// Starts, changes or ends a download if that is due. `answered` is how many peers have shown their bulletins.
    pub(super) fn tick(
        &mut self,
        replica: &mut Replica,
        latest: Option<&Checkpoint>,
        answered: usize,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let is_new = self.is_new;
        self.is_new &= answered < replica.committee().quorum();
        let next = match self.download.as_ref().map(|download| (download.is_complete(), download.checkpoint().time)) {
            None => latest.and_then(|latest| self.first_choice(replica, latest, is_new)),
            Some((true, _)) => None,
            // The validator has caught up by other ways, and has signed that checkpoint or a later one.
            Some((false, time_ms)) if time_ms <= replica.held_checkpoint_time_ms() => return self.end(replica),
            Some((false, _)) => self.replacement(replica, now_ms),
        };
        if let Some(next) = next {
            self.end(replica)?;
            replica.draft().write_note(FETCHING_KEY, &next);
            self.start(replica, next)?;
        }
        Ok(())
    }

    /// The checkpoint whose snapshot is to be fetched, if one is needed.
    fn first_choice(&mut self, replica: &Replica, latest: &Checkpoint, is_new: bool) -> Option<Checkpoint> {
        let is_far =
            |one: &Checkpoint| one.height.saturating_sub(replica.height()) > self.history.replay_up_to_messages;
        let missed = replica.missed_history();
        let is_wanted = |one: &Checkpoint| {
            let fills_gaps = missed.is_some_and(|missed| missed.time_ms <= one.time);
            one.time > self.unusable_time_ms && (fills_gaps || is_new && is_far(one))
        };
        if self.history.archive || !is_wanted(latest) {
            return None;
        }
        let committee = replica.committee();
        self.served.latest(committee, committee.faults() + 1, is_wanted).or_else(|| Some(latest.clone()))
    }

    /// The checkpoint for which the download under way is to be given up, if any.
    fn replacement(&mut self, replica: &mut Replica, now_ms: u64) -> Option<Checkpoint> {
        // Up to f sources may keep a download alive with a row now and then. It may never end, so the pulls go on.
        let is_starved = self.live_sources(now_ms) <= replica.committee().faults();
        replica.set_awaits_snapshot(!is_starved);
        let idle_ms = now_ms.abs_diff(*self.advanced_at_ms.get_or_insert(now_ms));
        let present = self.download.as_ref().filter(|_| is_starved)?.checkpoint();

        let committee = replica.committee();
        let after_ms = self.unusable_time_ms.max(replica.held_checkpoint_time_ms());
        let is_other = |one: &Checkpoint| one.time > after_ms && one.root != present.root;
        let later =
            self.served.latest(committee, committee.faults() + 1, |one| is_other(one) && one.time > present.time);
        if later.is_some() || idle_ms < self.history.seconds(PATIENCE_SECONDS) {
            return later;
        }
        // No later checkpoint need ever come, as that may take this validator's signature. So all that anyone serves
        // are tried in turn, from the latest to the earliest.
        let earlier = self.served.latest(committee, 1, |one| is_other(one) && one.time < present.time);
        earlier.or_else(|| self.served.latest(committee, 1, is_other))
    }

    fn live_sources(&mut self, now_ms: u64) -> usize {
        let patience_ms = self.history.seconds(PATIENCE_SECONDS);
        let is_live = |source: &mut Source| {
            !source.lacks_it && now_ms.abs_diff(*source.heard_at_ms.get_or_insert(now_ms)) < patience_ms
        };
        self.sources.iter_mut().map(is_live).filter(|is_live| *is_live).count()
    }

    fn start(&mut self, replica: &mut Replica, checkpoint: Checkpoint) -> Result<(), StoreError> {
        let download = Download::open(replica.reader().store.files(), checkpoint)?;
        let Checkpoint { time, height, rows, .. } = *download.checkpoint();
        tracing::info!(time, height, rows, fetched_rows = download.fetched_rows(), "fetching a snapshot");
        self.download = Some(download);
        self.sources.fill(FRESH_SOURCE);
        self.own_index.into_iter().for_each(|own| self.sources[own].lacks_it = true);
        self.advanced_at_ms = None;
        self.is_new = false;
        replica.set_awaits_snapshot(true);
        Ok(())
    }

    fn end(&mut self, replica: &mut Replica) -> Result<(), StoreError> {
        let Some(name) = self.file_name() else { return Ok(()) };
        self.download = None;
        replica.set_awaits_snapshot(false);
        replica.draft().remove_note(FETCHING_KEY);
        [&name, OWN_ENTRIES_FILE].into_iter().try_for_each(|name| replica.reader().store.files().remove(name))
    }

    /// What to ask of a source now. `is_asked` tells of the rows whose pieces others have been asked for.
    pub(super) fn next_request(&self, source: usize, is_asked: impl Fn(u64) -> bool, now_ms: u64) -> Option<Request> {
        let download = self.download.as_ref().filter(|_| self.sources[source].rest.is_due(now_ms))?;
        Some(Request::Piece { root: download.checkpoint().root, first: download.next_wanted(is_asked, source)? })
    }

    /// Takes the reply to a request for a piece of the snapshot with this root, and says whether it was a good one.
    pub(super) fn take_reply(
        &mut self,
        index: usize,
        root: Digest,
        reply: Reply,
        now_ms: u64,
    ) -> Result<bool, StoreError> {
        let Some(download) = self.download.as_mut().filter(|download| download.checkpoint().root == root) else {
            return Ok(true);
        };
        let source = &mut self.sources[index];
        source.lacks_it = matches!(&reply, Reply::Refused(refusal) if refusal.code == Code::Pruned);
        let Reply::Piece(piece) = reply else { return Ok(false) };
        if !piece.is_part_of(download.checkpoint()) {
            tracing::warn!(validator = index, "it has sent a piece that is not part of the snapshot");
            return Ok(false);
        }
        source.heard_at_ms = Some(now_ms);
        let is_missing = download.is_missing(&piece);
        // Otherwise a liar could keep the node busy with what it has, or cut the snapshot into crumbs.
        if !is_missing || !download.ends_span(&piece) && is_small(&piece, &self.history) {
            source.rest.succeed(now_ms + REST_MS);
        } else {
            self.advanced_at_ms = Some(now_ms);
        }
        if is_missing {
            download.add(&piece)?;
        }
        Ok(true)
    }

    /// Installs the snapshot if it is whole, and says whether the log has changed. Call it only when all is committed.
    pub(super) fn install(&mut self, replica: &mut Replica, now_ms: u64) -> Result<bool, StoreError> {
        let Some(download) = self.download.as_ref().filter(|download| download.is_complete()) else { return Ok(false) };
        let Checkpoint { time, height, .. } = *download.checkpoint();
        tracing::info!(time, height, "installing a snapshot");
        let installed = replica.install(download, now_ms)?;
        match installed {
            Installed::Switched => tracing::info!(time, height, "installed a snapshot: the log now starts there"),
            Installed::NothingNew => tracing::info!(time, "all the messages of the snapshot had settled here already"),
            Installed::Unusable(why) => {
                tracing::warn!(time, "a snapshot cannot be installed, and a later one will be tried: {why}");
                self.unusable_time_ms = time;
            }
        }
        self.end(replica)?;
        Ok(installed == Installed::Switched)
    }
}

fn is_small(piece: &Piece, history: &History) -> bool {
    piece.rows.iter().map(|row| row.bytes()).sum::<u64>() < history.tuning.piece_bytes / 8
}
