//! Counting connections or requests, in all and by client.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::Client;

/// A bounded number of places, of which one client may hold only some.
pub struct Places {
    max_total: usize,
    max_per_client: usize,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    total: usize,
    by_client: HashMap<Client, usize>,
}

/// Gives its place back when dropped.
pub struct Place {
    places: Arc<Places>,
    client: Option<Client>,
}

impl Places {
    pub fn new(max_total: usize, max_per_client: usize) -> Arc<Self> {
        Arc::new(Self { max_total, max_per_client, taken: Mutex::default() })
    }

    /// Takes a place, if one is free. With no client, only the total counts.
    pub fn take(self: &Arc<Self>, client: Option<Client>) -> Option<Place> {
        let mut taken = self.taken.lock();
        let held = client.map(|client| taken.by_client.get(&client).copied().unwrap_or(0));
        if taken.total >= self.max_total || held.is_some_and(|held| held >= self.max_per_client) {
            return None;
        }
        taken.total += 1;
        if let Some(client) = client {
            *taken.by_client.entry(client).or_default() += 1;
        }
        Some(Place { places: self.clone(), client })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut taken = self.places.taken.lock();
        taken.total -= 1;
        if let Some(Entry::Occupied(mut held)) = self.client.map(|client| taken.by_client.entry(client)) {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}
