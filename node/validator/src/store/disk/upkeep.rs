//! The store's thread: it writes full buffers out, deletes their part of the write-ahead log, merges the sorted files,
//! and drops those that are pruned.

use std::{
    collections::VecDeque,
    fs::{self, File},
    path::PathBuf,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use lsm_tree::SeqNo;

use super::{Shared, files::failed, layers::Layer, trees::Trees, wal};
use crate::store::{Floor, StoreError};

/// How often the seal is synced, and files that no reader needs any more are deleted.
const TICK: Duration = Duration::from_secs(1);

pub(super) struct Upkeep {
    pub store: PathBuf,
    pub shared: Arc<Shared>,
    pub trees: Arc<Trees>,
    pub seal: File,
    /// The states of the sorted files that readers may be using, oldest first.
    pub pins: VecDeque<Weak<SeqNo>>,
}

impl Upkeep {
    /// Runs until the store closes. After a failure the store takes no more commits.
    pub(super) fn run(mut self) {
        // Set beforehand, so that a commit never waits for a thread that has panicked.
        let mut end = End(self.shared.clone(), StoreError::Io("the store's thread has ended".into()));
        if let Err(error) = self.work() {
            end.1 = error;
        }
    }

    fn work(&mut self) -> Result<(), StoreError> {
        let mut may_need_merging = true;
        let mut sealed_commit = 0;
        let mut dropped_below = Floor::default();
        let mut next_tick = Instant::now() + TICK;
        loop {
            let mut state = self.shared.state.lock();
            if !state.is_closing && !may_need_merging && state.latest.full_buffers().is_empty() {
                self.shared.changed.wait_until(&mut state, next_tick);
            }
            if state.is_closing {
                return Ok(());
            }
            let oldest_full = state.latest.full_buffers().last().cloned();
            let next_commit = state.latest.buffers[0].end.commit;
            drop(state);

            if let Some(full) = oldest_full.filter(|_| !may_need_merging || !self.trees.is_far_from_compact()) {
                self.flush(full)?;
                may_need_merging = true;
            } else if may_need_merging {
                let oldest = self.oldest_pin();
                may_need_merging = self.trees.compact(oldest)?;
                self.publish(|_| {});
            }
            let floor = self.trees.floor.get();
            if std::mem::replace(&mut dropped_below, floor) != floor {
                self.trees.drop_below(floor)?;
                self.publish(|_| {});
            }
            let oldest = self.oldest_pin();
            self.trees.release_before(oldest)?;
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                if std::mem::replace(&mut sealed_commit, next_commit) != next_commit {
                    self.seal.sync_data().map_err(failed(&self.store))?;
                }
            }
        }
    }

    /// A kill at any point leaves the buffer's file of the write-ahead log, or all of its rows in the trees, or both.
    fn flush(&mut self, full: Layer) -> Result<(), StoreError> {
        self.trees.take_in(&full.buffer)?;
        self.trees.record_flushed(full.end)?;
        let file = wal::path(&self.store, full.end.file - 1);
        fs::remove_file(&file).map_err(failed(&file))?;
        self.publish(|buffers| drop(buffers.pop()));
        Ok(())
    }

    /// Has new readers use the sorted files as they are now.
    fn publish(&mut self, change: impl FnOnce(&mut Vec<Layer>)) {
        let pin = Arc::new(self.trees.sequence_number());
        self.pins.push_back(Arc::downgrade(&pin));
        self.shared.update(|layers| {
            layers.pin = pin;
            change(&mut layers.buffers);
        });
        self.shared.changed.notify_all();
    }

    fn oldest_pin(&mut self) -> SeqNo {
        self.pins.retain(|pin| pin.strong_count() > 0);
        // The latest is always in use.
        self.pins.iter().find_map(Weak::upgrade).map_or(0, |pin| *pin)
    }
}

/// Tells the store, when it is dropped, why its thread has ended.
struct End(Arc<Shared>, StoreError);

impl Drop for End {
    fn drop(&mut self) {
        self.0.state.lock().failure = Some(self.1.clone());
        self.0.changed.notify_all();
    }
}
