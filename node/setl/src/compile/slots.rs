//! What an analysis knows of each local or field, across the branches of an `if`.

/// Changes are kept in a trail, so that a branch costs what it changes, however many slots there are.
pub(crate) struct Slots<T> {
    values: Vec<T>,
    trail: Vec<(usize, T)>,
    /// Working space, empty between calls. A change is handled again at each `if` around it, so a map would be too slow.
    aside: Vec<Option<T>>,
}

/// The slots that one branch changed, with what it left in them.
pub(crate) type Changes<T> = Vec<(usize, T)>;

impl<T: Clone> Slots<T> {
    pub fn new(values: Vec<T>) -> Self {
        Self { aside: vec![None; values.len()], values, trail: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn push(&mut self, value: T) -> usize {
        self.values.push(value);
        self.aside.push(None);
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
        let mut changed = Vec::new();
        for (slot, earlier) in self.trail.drain(mark..).rev() {
            let left = std::mem::replace(&mut self.values[slot], earlier);
            if self.aside[slot].is_none() {
                self.aside[slot] = Some(left);
                changed.push(slot);
            }
        }
        changed.into_iter().filter_map(|slot| Some((slot, self.aside[slot].take()?))).collect()
    }

    /// Sets each slot that either branch changed to the `join` of what the two left there.
    pub fn merge(&mut self, then: Changes<T>, otherwise: Changes<T>, mut join: impl FnMut(&T, &T) -> T) {
        let mut changed = Vec::with_capacity(otherwise.len());
        for (slot, second) in otherwise {
            self.aside[slot] = Some(second);
            changed.push(slot);
        }
        for (slot, first) in then {
            let second = self.aside[slot].take();
            self.set(slot, join(&first, second.as_ref().unwrap_or(&self.values[slot])));
        }
        for slot in changed {
            if let Some(second) = self.aside[slot].take() {
                self.set(slot, join(&self.values[slot], &second));
            }
        }
    }
}
