//! Lists of the live keys in stretches of SETL's rows that were slow to scan.
//!
//! A scan steps over every removed row and every old version that lies in its way. Its charge cannot count those, as
//! they differ from one node to the next. So a stretch that held many is walked once, and its live keys are listed.
//! Later scans look those keys up one by one. The first walk is paid for by the messages that left the dead rows.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Range},
};

use parking_lot::Mutex;

use super::{Bytes, Page, StoreError, changes::Row};

/// The memory that the lists may take. Past this, those that save the least for their size are dropped.
const LISTED_BYTES: usize = 16 << 20;
/// What a listed key, or an end of a stretch, costs beyond its bytes.
const KEY_OVERHEAD_BYTES: usize = 64;

/// Rows that can be looked up quickly, and walked in order at a cost that depends on their past.
pub(super) trait Source {
    fn look_up(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// The first `limit` rows in this range.
    fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError>;
}

/// Counts changes to the rows, so that a reader of an older state does not trust a list that has lost keys since.
pub(super) type Generation = u64;

/// The generation of a reader that sees every change.
pub(super) const LATEST: Generation = Generation::MAX;

struct Stretch {
    end: Vec<u8>,
    /// Its list has every key that has been live in this generation or a later one.
    since: Generation,
    /// What it cost to walk over its dead rows, in a unit of the owner's choice.
    waste: u64,
}

#[derive(Default)]
struct Known {
    /// By first key. None overlaps or touches another.
    stretches: BTreeMap<Vec<u8>, Stretch>,
    /// The live keys of all the stretches.
    keys: BTreeSet<Vec<u8>>,
    bytes: usize,
    generation: Generation,
}

/// How to read the next part of a range.
enum Part {
    Listed { keys: Vec<Vec<u8>>, end: Vec<u8> },
    Unlisted { end: Vec<u8> },
}

#[derive(Default)]
pub(super) struct Listings(Mutex<Known>);

pub(super) fn bounds(range: Range<&[u8]>) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Included(range.start), Bound::Excluded(range.end))
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The end of the part of a range that a page accounts for: all of it, unless the page is full.
pub(super) fn end_of_page(page: &Page, limit: usize, end: &[u8]) -> Vec<u8> {
    page.last().filter(|_| page.len() >= limit).map_or_else(|| end.to_vec(), |(key, _)| successor(key))
}

fn weight(key: &[u8]) -> usize {
    KEY_OVERHEAD_BYTES + key.len()
}

impl Listings {
    /// The first `limit` rows in this range of a source, which has all the changes up to `generation`.
    pub(super) fn page(
        &self,
        source: &impl Source,
        generation: Generation,
        range: Range<&[u8]>,
        limit: usize,
    ) -> Result<Page, StoreError> {
        let mut page = Page::new();
        let mut from = range.start.to_vec();
        while page.len() < limit && *from < *range.end {
            let wanted = limit - page.len();
            let part = self.0.lock().next_part(generation, &from..range.end, wanted);
            from = match part {
                Part::Listed { keys, end } => {
                    for key in keys {
                        page.extend(source.look_up(&key)?.map(|value| (key, value.to_vec())));
                    }
                    end
                }
                Part::Unlisted { end } => {
                    page.extend(source.walk(&from..&end, wanted)?);
                    end
                }
            };
        }
        Ok(page)
    }

    /// Lists a page that was just read from the latest rows, which must not change meanwhile.
    pub(super) fn learn(&self, range: Range<&[u8]>, limit: usize, page: &Page, waste: u64) {
        if limit == 0 || range.is_empty() {
            return;
        }
        let mut known = self.0.lock();
        let since = known.generation;
        known.add_stretch(range.start.to_vec(), Stretch { end: end_of_page(page, limit, range.end), since, waste });
        page.iter().for_each(|(key, _)| known.add_key(key));
        known.shrink_to(LISTED_BYTES);
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().stretches.is_empty()
    }

    pub(super) fn generation(&self) -> Generation {
        self.0.lock().generation
    }

    /// Starts a new generation with these changes, in their order. No page may be learnt until they are visible.
    pub(super) fn commit<'a>(&self, changes: impl IntoIterator<Item = Row<'a>>) {
        let mut known = self.0.lock();
        known.generation += 1;
        if known.stretches.is_empty() {
            return;
        }
        for (key, value) in changes {
            match value {
                Some(_) if known.stretch_at(key).is_some() => known.add_key(key),
                Some(_) => {}
                None => known.remove_key(key),
            }
        }
        known.shrink_to(LISTED_BYTES);
    }
}

impl Known {
    fn stretch_at(&mut self, key: &[u8]) -> Option<&mut Stretch> {
        let mut earlier = self.stretches.range_mut::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        earlier.next_back().map(|(_, stretch)| stretch).filter(|stretch| *key < *stretch.end)
    }

    fn next_part(&mut self, generation: Generation, range: Range<&[u8]>, limit: usize) -> Part {
        let Some(stretch) = self.stretch_at(range.start) else {
            let next = self.stretches.range::<[u8], _>(bounds(range.clone())).next();
            return Part::Unlisted { end: next.map_or(range.end, |(start, _)| start).to_vec() };
        };
        let end = range.end.min(&stretch.end).to_vec();
        if stretch.since > generation {
            return Part::Unlisted { end };
        }
        let keys: Vec<_> = self.keys.range::<[u8], _>(bounds(range.start..&end)).take(limit).cloned().collect();
        let end = keys.last().filter(|_| keys.len() == limit).map_or(end, |last| successor(last));
        Part::Listed { keys, end }
    }

    /// Joins it with every stretch that it overlaps or touches.
    fn add_stretch(&mut self, mut start: Vec<u8>, mut new: Stretch) {
        let earlier = self.stretches.range(..=new.end.clone()).rev();
        let met: Vec<_> = earlier.take_while(|(_, old)| old.end >= start).map(|(start, _)| start.clone()).collect();
        for old_start in met {
            let Some(old) = self.stretches.remove(&old_start) else { continue };
            self.bytes -= weight(&old_start) + weight(&old.end);
            start = start.min(old_start);
            new.end = new.end.max(old.end);
            new.waste = new.waste.saturating_add(old.waste);
        }
        self.bytes += weight(&start) + weight(&new.end);
        self.stretches.insert(start, new);
    }

    fn add_key(&mut self, key: &[u8]) {
        if self.keys.insert(key.to_vec()) {
            self.bytes += weight(key);
        }
    }

    fn remove_key(&mut self, key: &[u8]) {
        if self.keys.remove(key) {
            self.bytes -= weight(key);
            let generation = self.generation;
            self.stretch_at(key).into_iter().for_each(|stretch| stretch.since = generation);
        }
    }

    fn keys_in(&self, start: &[u8], stretch: &Stretch) -> impl Iterator<Item = &Vec<u8>> {
        self.keys.range::<[u8], _>(bounds(start..&stretch.end))
    }

    /// It frees a quarter of the room at once, so that the sorting is rare. Scans of rows that are mostly alive
    /// cannot push out the list of a stretch that is mostly dead.
    fn shrink_to(&mut self, most_bytes: usize) {
        if self.bytes <= most_bytes {
            return;
        }
        let worth = |(start, stretch): (&Vec<u8>, &Stretch)| {
            let bytes: usize = self.keys_in(start, stretch).chain([start, &stretch.end]).map(|key| weight(key)).sum();
            (stretch.waste as f64 / bytes as f64, start.clone())
        };
        let mut by_worth: Vec<_> = self.stretches.iter().map(worth).collect();
        by_worth.sort_unstable_by(|left, right| right.0.total_cmp(&left.0));
        while self.bytes > most_bytes / 4 * 3
            && let Some((_, start)) = by_worth.pop()
            && let Some(stretch) = self.stretches.remove(&start)
        {
            self.bytes -= weight(&start) + weight(&stretch.end);
            let keys: Vec<_> = self.keys_in(&start, &stretch).cloned().collect();
            keys.iter().for_each(|key| self.remove_key(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// Rows that keep their dead, and count those that a walk steps over.
    #[derive(Clone, Default)]
    struct Graveyard {
        rows: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
        stepped_over: Cell<u64>,
    }

    impl Source for Graveyard {
        fn look_up(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
            Ok(self.rows.get(key).cloned().flatten().map(Into::into))
        }

        fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
            let rows = self.rows.range::<[u8], _>(bounds(range));
            let rows = rows.inspect(|(_, row)| self.stepped_over.update(|count| count + u64::from(row.is_none())));
            Ok(rows.filter_map(|(key, row)| Some((key.clone(), row.clone()?))).take(limit).collect())
        }
    }

    impl Graveyard {
        /// Reads a page and lists it if it met dead rows. It gives how many it met.
        fn scan(&self, listings: &Listings, range: Range<&[u8]>, limit: usize) -> (Page, u64) {
            self.stepped_over.set(0);
            let page = listings.page(self, LATEST, range.clone(), limit).unwrap();
            let waste = self.stepped_over.get();
            if waste > 0 {
                listings.learn(range, limit, &page, waste);
            }
            (page, waste)
        }
    }

    #[test]
    fn a_page_is_the_same_with_lists_as_without_in_every_generation() {
        for seed in 0..40 {
            let mut random = ChaCha8Rng::seed_from_u64(seed);
            let listings = Listings::default();
            let mut rows = Graveyard::default();
            let mut snapshots = vec![(listings.generation(), rows.clone())];
            for step in 0..300u32 {
                let key = vec![random.random_range(0..60)];
                let row = random.random_bool(0.5).then(|| step.to_be_bytes().to_vec());
                rows.rows.insert(key.clone(), row.clone());
                listings.commit([(&key[..], row.as_deref())]);
                snapshots.push((listings.generation(), rows.clone()));

                let start = [random.random_range(0..60)];
                let end = [start[0] + random.random_range(1..12)];
                let limit = random.random_range(1..6);
                assert_eq!(rows.scan(&listings, &start..&end, limit).0, rows.walk(&start..&end, limit).unwrap());
                assert_eq!(rows.scan(&listings, &start..&end, limit).1, 0, "the dead rows were walked twice");

                let (generation, old) = &snapshots[random.random_range(0..snapshots.len())];
                assert_eq!(listings.page(old, *generation, &start..&end, limit), old.walk(&start..&end, limit));
                if random.random_ratio(1, 20) {
                    listings.0.lock().shrink_to(random.random_range(0..2_000));
                }
            }
            listings.0.lock().shrink_to(0);
            assert_eq!(listings.0.lock().bytes, 0);
        }
    }

    #[test]
    fn lists_that_save_little_cannot_push_out_one_that_saves_much() {
        let listings = Listings::default();
        let mut rows = Graveyard::default();
        rows.rows.extend((0..1_000u16).map(|index| ([&[0], &index.to_be_bytes()[..]].concat(), None)));
        assert_eq!(rows.scan(&listings, &[0]..&[1], 64).1, 1_000);
        for index in 0..2 * LISTED_BYTES / 1_000 {
            let key = [&[2], &index.to_be_bytes()[..], &[0; 300]].concat();
            listings.learn(&key..&successor(&key), 64, &vec![(key.clone(), Vec::new())], 1);
        }
        assert!(listings.0.lock().bytes <= LISTED_BYTES);
        assert_eq!(rows.scan(&listings, &[0]..&[1], 64).1, 0);
    }
}
