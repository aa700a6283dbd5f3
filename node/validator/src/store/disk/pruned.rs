//! Dropping from the sorted files what lies below the [`Floor`].
//!
//! The log and the batches of votes have rising keys, so whole files of them are dropped. The keys of places and ids are
//! random, so those rows are left out whenever their files are merged.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Verdict, filter::Context};

use crate::store::Floor;

/// The floor as the store's thread and its merges see it.
#[derive(Clone, Default)]
pub(super) struct SharedFloor {
    position: Arc<AtomicU64>,
    batch: Arc<AtomicU64>,
}

impl SharedFloor {
    pub(super) fn get(&self) -> Floor {
        Floor { position: self.position.load(SeqCst), batch: self.batch.load(SeqCst) }
    }

    pub(super) fn set(&self, floor: Floor) {
        self.position.store(floor.position, SeqCst);
        self.batch.store(floor.batch, SeqCst);
    }
}

impl Factory for SharedFloor {
    fn name(&self) -> &str {
        "pruned positions"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.get())
    }
}

impl CompactionFilter for Floor {
    /// When a key's position is below the floor, so are all that it had before. So no older row that matters can be
    /// uncovered, and no removal need be left.
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        Ok(if self.is_above(&item.value()?) { Verdict::Destroy } else { Verdict::Keep })
    }
}
