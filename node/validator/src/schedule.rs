//! Where a core's work is done. No choice here changes what a message does.

use std::{
    num::NonZeroUsize,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use crate::{limits::Limits, store::StoreError};

/// A message that takes more work than this, which is about a millisecond, is *heavy*. It runs in the background.
const LIGHT_WORK: u64 = 1_000_000;
/// Each thread gets about this many slices of a batch, so that one which starts late does not hold up the rest.
const SLICES_PER_THREAD: usize = 2;
/// SETL's limits on nesting are set so that a run fits this stack.
pub(crate) const STACK_BYTES: usize = 8 << 20;

/// How a core spreads a batch over threads, and what it leaves to the background.
pub struct Schedule {
    slicing: Slicing,
    pub(crate) light_work: u64,
}

enum Slicing {
    Whole,
    /// These threads help the core's own.
    Parallel(ThreadPool),
    /// On the core's thread, in slices of this length, and the last first.
    Backwards(NonZeroUsize),
}

/// The core does all its work itself, and answers each request in the turn in which it comes.
impl Default for Schedule {
    fn default() -> Self {
        Self { slicing: Slicing::Whole, light_work: u64::MAX }
    }
}

impl Schedule {
    /// For a core that runs on a thread of this name.
    pub fn on_threads(name: &str, limits: &Limits) -> Result<Self, StoreError> {
        let slicing = match limits.thread_count() - 1 {
            0 => Slicing::Whole,
            helpers => Slicing::Parallel(thread_pool(ThreadPoolBuilder::new(), format!("{name}-p"), helpers)?),
        };
        Ok(Self { slicing, light_work: LIGHT_WORK })
    }

    /// For the simulator, which has one thread, and few and small messages.
    pub fn simulated(slice_length: NonZeroUsize, light_work: u64) -> Self {
        Self { slicing: Slicing::Backwards(slice_length), light_work }
    }

    /// The results of `work` on slices of the items, in their order. A slice is worth a thread from `least` items on.
    pub(crate) fn map_slices<T: Sync, R: Send>(
        &self,
        items: &[T],
        least: usize,
        work: impl Fn(&[T]) -> R + Sync,
    ) -> Vec<R> {
        match &self.slicing {
            _ if items.is_empty() => Vec::new(),
            Slicing::Parallel(pool) if items.len() >= 2 * least => {
                let count = (items.len() / least).min(SLICES_PER_THREAD * (pool.current_num_threads() + 1));
                map_in_parallel(pool, &Vec::from_iter(items.chunks(items.len().div_ceil(count))), work)
            }
            Slicing::Whole | Slicing::Parallel(_) => vec![work(items)],
            Slicing::Backwards(length) => {
                let mut results: Vec<R> = items.chunks(length.get()).rev().map(work).collect();
                results.reverse();
                results
            }
        }
    }
}

fn map_in_parallel<T: Sync, R: Send>(pool: &ThreadPool, slices: &[&[T]], work: impl Fn(&[T]) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let results = Mutex::new(Vec::with_capacity(slices.len()));
    let take_slices = || {
        for index in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < slices.len()) {
            let result = work(slices[index]);
            results.lock().push((index, result));
        }
    };
    pool.in_place_scope(|scope| {
        for _ in 0..pool.current_num_threads().min(slices.len() - 1) {
            scope.spawn(|_| take_slices());
        }
        take_slices();
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

pub(crate) fn thread_pool(builder: ThreadPoolBuilder, name: String, threads: usize) -> Result<ThreadPool, StoreError> {
    let builder = builder.num_threads(threads).stack_size(STACK_BYTES).thread_name(move |_| name.clone());
    builder.build().map_err(|error| StoreError::Io(format!("a thread cannot be started: {error}")))
}
