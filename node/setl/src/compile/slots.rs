//! What an analysis knows of each local or field, across the branches of an `if`.

use std::collections::BTreeMap;

/// Changes are kept in a trail, so that a branch costs what it changes, however many slots there are.
pub(crate) struct Slots<T> {
    values: Vec<T>,
    trail: Vec<(usize, T)>,
}

/// The slots that one branch changed, with what it left in them.
pub(crate) type Changes<T> = BTreeMap<usize, T>;

impl<T: Clone> Slots<T> {
    pub fn new(values: Vec<T>) -> Self {
        Self { values, trail: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn push(&mut self, value: T) -> usize {
        self.values.push(value);
        self.values.len() - 1
    }

    pub fn get(&self, slot: usize) -> &T {
        &self.values[slot]
    }

    pub fn set(&mut self, slot: usize, value: T) {
        self.trail.push((slot, std::mem::replace(&mut self.values[slot], value)));
    }

    pub fn mark(&self) -> usize {
        self.trail.len()
    }

    /// Undoes all that was set since `mark`.
    pub fn rewind(&mut self, mark: usize) -> Changes<T> {
        let mut changes = Changes::new();
        for (slot, earlier) in self.trail.drain(mark..).rev() {
            changes.entry(slot).or_insert(std::mem::replace(&mut self.values[slot], earlier));
        }
        changes
    }

    /// Sets each slot that either branch changed to the `join` of what the two left there.
    pub fn merge(&mut self, then: Changes<T>, mut otherwise: Changes<T>, mut join: impl FnMut(&T, &T) -> T) {
        for (slot, first) in then {
            let second = otherwise.remove(&slot).unwrap_or_else(|| self.values[slot].clone());
            self.set(slot, join(&first, &second));
        }
        for (slot, second) in otherwise {
            self.set(slot, join(&self.values[slot], &second));
        }
    }
}
