//! A map of bounded size that forgets what has not been written for the longest.

use std::{borrow::Borrow, hash::Hash};

use foldhash::HashMap;

/// It has two generations, and forgets only in [`Recent::age`]. So any number of threads can read it with no lock, and
/// nothing that is yet to be committed is forgotten.
pub(crate) struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    young_weight: usize,
    most_weight: usize,
    weigh: fn(&K, &V) -> usize,
}

impl<K: Eq + Hash, V> Recent<K, V> {
    /// Both generations together hold about `most_weight`.
    pub(crate) fn new(most_weight: usize, weigh: fn(&K, &V) -> usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), young_weight: 0, most_weight, weigh }
    }

    pub(crate) fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    /// The caller must not change the value's weight.
    pub(crate) fn get_young_mut(&mut self, key: &K) -> Option<&mut V> {
        self.young.get_mut(key)
    }

    /// A value of the old generation stays there, hidden, until that is forgotten.
    pub(crate) fn insert(&mut self, key: K, value: V) {
        use std::collections::hash_map::Entry;
        self.young_weight += (self.weigh)(&key, &value);
        match self.young.entry(key) {
            Entry::Occupied(mut held) => {
                self.young_weight -= (self.weigh)(held.key(), held.get());
                held.insert(value);
            }
            Entry::Vacant(free) => drop(free.insert(value)),
        }
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let old = if self.old.is_empty() { None } else { self.old.remove(key) };
        let young = self.young.remove(key).inspect(|value| self.young_weight -= (self.weigh)(key, value));
        young.or(old)
    }

    /// If the young generation is full, this makes it the old one, and shows `forget` each entry of the one before.
    pub(crate) fn age(&mut self, mut forget: impl FnMut(K, V)) {
        if self.young_weight > self.most_weight / 2 {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.drain().for_each(|(key, value)| forget(key, value));
            self.young_weight = 0;
        }
    }
}
