//! What an analysis knows of each local or field, across the branches of an `if`.
//!
//! The end of an `if` joins what its two sides left in each slot. To do that at once would handle a change again at
//! every `if` around it. So a slot is joined only when it is next used, and for all those `if`s in one step.

/// Counts the branches that have begun.
type Time = usize;

/// An `if` whose end has not been reached.
struct Open {
    began: Time,
    /// When its `else` began, if it has.
    turned: Option<Time>,
}

/// What a slot holds within one `if`, or outside them all.
struct Version<T> {
    /// How many `if`s are around it.
    depth: usize,
    /// A time at which the branch that holds `value` was open.
    time: Time,
    value: T,
    /// What the first branch left, once `value` is the second's.
    first: Option<T>,
    /// The slot's next version outwards. It means nothing at depth 0.
    outer: usize,
}

/// Each use takes a `join` of two values. Joining a result with one of its inputs a second time must tell nothing new.
pub(crate) struct Slots<T> {
    /// For each slot, the position of its innermost version.
    innermost: Vec<usize>,
    versions: Vec<Version<T>>,
    open: Vec<Open>,
    now: Time,
}

impl<T> Version<T> {
    fn outside(value: T) -> Self {
        Self { depth: 0, time: 0, value, first: None, outer: 0 }
    }
}

impl<T: Clone> Slots<T> {
    pub fn new(values: impl IntoIterator<Item = T>) -> Self {
        let versions: Vec<_> = values.into_iter().map(Version::outside).collect();
        Self { innermost: (0..versions.len()).collect(), versions, open: Vec::new(), now: 0 }
    }

    pub fn len(&self) -> usize {
        self.innermost.len()
    }

    /// Adds a slot that has held this value all along.
    pub fn push(&mut self, value: T) -> usize {
        self.innermost.push(self.versions.len());
        self.versions.push(Version::outside(value));
        self.innermost.len() - 1
    }

    pub fn get(&mut self, slot: usize, join: impl FnMut(&T, &T) -> T) -> &T {
        self.catch_up(slot, join);
        &self.versions[self.innermost[slot]].value
    }

    pub fn set(&mut self, slot: usize, value: T, join: impl FnMut(&T, &T) -> T) {
        self.catch_up(slot, join);
        self.put(slot, self.open.len(), self.now, value);
    }

    pub fn begin_if(&mut self) {
        self.now += 1;
        self.open.push(Open { began: self.now, turned: None });
    }

    pub fn begin_else(&mut self) {
        self.now += 1;
        self.open.last_mut().expect("an `else` follows an `if`").turned = Some(self.now);
    }

    pub fn end_if(&mut self) {
        self.open.pop();
    }

    fn put(&mut self, slot: usize, depth: usize, time: Time, value: T) {
        let outer = self.innermost[slot];
        if self.versions[outer].depth == depth {
            self.versions[outer].value = value;
        } else {
            self.innermost[slot] = self.versions.len();
            self.versions.push(Version { depth, time, value, first: None, outer });
        }
    }

    /// Joins the versions whose `if`s have ended, and sets aside one whose `if` has gone on to its `else`.
    fn catch_up(&mut self, slot: usize, mut join: impl FnMut(&T, &T) -> T) {
        while let version @ Version { depth: 1.., .. } = &self.versions[self.innermost[slot]] {
            let outer = &self.versions[version.outer];
            let still_open = self.open.partition_point(|around| around.began <= version.time);
            if still_open == version.depth {
                if let Some(turned) = self.open[still_open - 1].turned.filter(|&turned| turned > version.time) {
                    let before = outer.value.clone();
                    let version = &mut self.versions[self.innermost[slot]];
                    version.first = Some(std::mem::replace(&mut version.value, before));
                    version.time = turned;
                }
                return;
            }
            let mut value = join(&version.value, version.first.as_ref().unwrap_or(&outer.value));
            let depth = still_open.max(outer.depth);
            if version.depth > depth + 1 {
                // The `if`s in between have ended too, and their other sides left the slot alone.
                value = join(&value, &outer.value);
            }
            self.innermost[slot] = version.outer;
            self.put(slot, depth, version.time, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    const SLOTS: usize = 4;
    /// Values from here up are unknowns, each made by one join of two values that differ.
    const UNKNOWN: u32 = 100;

    /// `Slots`, beside a copy of every slot for every branch.
    struct Both {
        random: ChaCha8Rng,
        slots: Slots<u32>,
        copies: [u32; SLOTS],
        last_unknown: u32,
        /// Which unknown of the one has been seen as which of the other.
        partners: HashMap<u32, u32>,
    }

    fn join(last_unknown: &mut u32) -> impl FnMut(&u32, &u32) -> u32 {
        move |first, second| {
            *last_unknown += 1;
            if first == second { *first } else { *last_unknown }
        }
    }

    impl Both {
        fn read(&mut self, slot: usize) -> u32 {
            let found = *self.slots.get(slot, join(&mut self.last_unknown));
            let expected = self.copies[slot];
            if found < UNKNOWN || expected < UNKNOWN {
                assert_eq!(found, expected);
            } else {
                assert_eq!(*self.partners.entry(found).or_insert(expected), expected);
                assert_eq!(*self.partners.entry(expected).or_insert(found), found);
            }
            found
        }

        fn block(&mut self, depth: usize) {
            for _ in 0..self.random.random_range(0..4) {
                let slot = self.random.random_range(0..SLOTS);
                let other = self.random.random_range(0..SLOTS);
                match self.random.random_range(0..10) {
                    0..2 => {
                        self.copies[slot] = other as u32 % 2;
                        self.slots.set(slot, self.copies[slot], join(&mut self.last_unknown));
                    }
                    2 => {
                        let value = self.read(other);
                        self.copies[slot] = self.copies[other];
                        self.slots.set(slot, value, join(&mut self.last_unknown));
                    }
                    3 => _ = self.read(slot),
                    _ if depth < 7 => self.conditional(depth + 1),
                    _ => {}
                }
            }
        }

        fn conditional(&mut self, depth: usize) {
            let before = self.copies;
            self.slots.begin_if();
            self.block(depth);
            let first = std::mem::replace(&mut self.copies, before);
            self.slots.begin_else();
            if self.random.random_bool(0.5) {
                self.block(depth);
            }
            self.slots.end_if();
            for (second, first) in self.copies.iter_mut().zip(first) {
                *second = join(&mut self.last_unknown)(&first, second);
            }
        }
    }

    /// The checker's verdicts are part of validity, and rest on which unknowns are one and the same.
    #[test]
    fn joining_late_gives_what_joining_at_the_end_of_each_if_gives() {
        for seed in 0..3_000 {
            let mut both = Both {
                random: ChaCha8Rng::seed_from_u64(seed),
                slots: Slots::new([0; SLOTS]),
                copies: [0; SLOTS],
                last_unknown: UNKNOWN,
                partners: HashMap::new(),
            };
            both.block(0);
            (0..SLOTS).for_each(|slot| _ = both.read(slot));
        }
    }

    #[test]
    fn a_change_is_joined_twice_at_most_however_deep_it_lies() {
        let mut slots = Slots::new([0]);
        let mut joins = UNKNOWN;
        (0..60).for_each(|_| slots.begin_if());
        slots.set(0, 1, join(&mut joins));
        for _ in 0..60 {
            slots.begin_else();
            slots.end_if();
        }
        assert!(*slots.get(0, join(&mut joins)) > UNKNOWN);
        assert_eq!(joins - UNKNOWN, 2);
    }
}
