//! The flights in memory, and the rows that bring them back after a restart.

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, Committee, Digest};
use fastset_validator::{
    Certified, Place, Signed, StoreError,
    store::{Draft, Table, decode, place_key, read_all},
};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    flight::{Attempt, Flight, Journalled, Load},
    progress::{Progress, Status},
};

/// Stuck flights that were moved out of memory to make room, by place.
const SHELVED_PREFIX: &[u8] = b"parked/";
/// Messages that were forwarded and are neither in memory nor in the log, by id.
const ASIDE_PREFIX: &[u8] = b"aside/";

#[derive(Serialize, Deserialize)]
struct Aside {
    signed: Arc<Signed>,
    /// With none, the message is shelved.
    superseded_by: Option<Digest>,
}

fn shelved_key(place: Place) -> Vec<u8> {
    [SHELVED_PREFIX, &place_key(place)].concat()
}

fn aside_key(id: &Digest) -> Vec<u8> {
    [ASIDE_PREFIX, &id.0].concat()
}

#[derive(Default)]
pub(crate) struct Journal {
    flights: HashMap<Place, Box<Flight>>,
    /// The places of the flights again, for what must go through them in order.
    order: BTreeSet<Place>,
    light_count: usize,
    places: HashMap<Digest, Place>,
    bytes: usize,
    has_shelved: bool,
    /// The key of the shelved flight that last had its turn.
    rotated: Vec<u8>,
}

impl Journal {
    pub(crate) fn load(draft: &Draft) -> Result<Self, StoreError> {
        let mut journal = Self::default();
        for row in read_all::<Journalled>(draft.committed(), Table::Pending, &[])? {
            journal.edit(row.proposal.signed.slot().place(), |flight| flight.attempt = Some(Attempt::new(row)));
        }
        draft.committed().scan(Table::Notes, SHELVED_PREFIX, &mut |key, _| {
            journal.has_shelved = key.starts_with(SHELVED_PREFIX);
            Ok(false)
        })?;
        Ok(journal)
    }

    pub(crate) fn count(&self) -> usize {
        self.flights.len()
    }

    pub(crate) fn light_count(&self) -> usize {
        self.light_count
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&self, place: &Place) -> Option<&Flight> {
        self.flights.get(place).map(Box::as_ref)
    }

    pub(crate) fn flight_of(&self, id: &Digest) -> Option<&Flight> {
        self.get(self.places.get(id)?)
    }

    /// For changes to votes, holders and timers. One to a flight's messages goes through [`Journal::edit`].
    pub(crate) fn get_mut(&mut self, place: &Place) -> Option<&mut Flight> {
        self.flights.get_mut(place).map(Box::as_mut)
    }

    /// The flights of the lanes after this one, in order of lane and nonce.
    pub(crate) fn after(&self, lane: Option<Address>) -> impl Iterator<Item = (&Place, &Flight)> {
        use std::ops::Bound::{Excluded, Unbounded};
        let places = self.order.range((lane.map_or(Unbounded, |lane| Excluded((lane, u64::MAX))), Unbounded));
        places.filter_map(|place| Some((place, self.get(place)?)))
    }

    /// Changes the flight in this place, which is created if need be. A change may add messages but not drop any.
    pub(crate) fn edit(&mut self, place: Place, change: impl FnOnce(&mut Flight)) {
        let flight = self.flights.entry(place).or_insert_with(|| {
            self.order.insert(place);
            self.light_count += 1;
            Box::new(Flight::new())
        });
        self.bytes -= flight.weight_bytes();
        self.light_count -= usize::from(flight.load == Load::Light);
        change(flight);
        self.light_count += usize::from(flight.load == Load::Light);
        self.bytes += flight.weight_bytes();
        self.places.extend(flight.messages().map(|signed| (signed.id(), place)));
    }

    /// Makes this the attempt in its place, on disk with the next commit. With no `load`, the flight keeps its own.
    pub(crate) fn record(&mut self, draft: &mut Draft, row: Journalled, load: Option<Load>) {
        let place = row.proposal.signed.slot().place();
        draft.changes().write(Table::Pending, &place_key(place), &row);
        // The new row may have dropped some. The edit puts the rest back.
        for signed in self.flights.get(&place).iter().flat_map(|flight| flight.messages()) {
            self.places.remove(&signed.id());
        }
        self.edit(place, |flight| {
            flight.load = load.unwrap_or(flight.load);
            match &mut flight.attempt {
                Some(attempt) if attempt.is_for(&row.proposal) => attempt.row = row,
                other => *other = Some(Attempt::new(row)),
            }
        });
    }

    fn remove(&mut self, draft: &mut Draft, place: Place) -> Option<Journalled> {
        let flight = self.flights.remove(&place)?;
        self.order.remove(&place);
        self.light_count -= usize::from(flight.load == Load::Light);
        self.bytes -= flight.weight_bytes();
        flight.messages().for_each(|signed| _ = self.places.remove(&signed.id()));
        let row = flight.attempt?.row;
        draft.changes().set(Table::Pending, &place_key(place), None);
        Some(row)
    }

    /// Ends the flight of a place in which the message `winner` has settled. If that is not known, none of the
    /// flight's messages is called superseded.
    pub(crate) fn finish(&mut self, draft: &mut Draft, place: Place, winner: Option<Digest>) {
        let Some((row, winner)) = self.remove(draft, place).zip(winner) else { return };
        for signed in row.messages().filter(|signed| signed.id() != winner) {
            draft.write_note(&aside_key(&signed.id()), &Aside { signed: signed.clone(), superseded_by: Some(winner) });
        }
    }

    /// Moves a stuck flight out of memory, so that locked lanes cannot crowd out the rest. It still bars rivals.
    pub(crate) fn shelve(&mut self, draft: &mut Draft, place: Place) {
        let Some(row) = self.remove(draft, place) else { return };
        for signed in row.messages() {
            draft.write_note(&aside_key(&signed.id()), &Aside { signed: signed.clone(), superseded_by: None });
        }
        draft.write_note(&shelved_key(place), &row);
        self.has_shelved = true;
    }

    /// Brings back the flight shelved in this place, and says whether there was one.
    pub(crate) fn unshelve(&mut self, draft: &mut Draft, place: Place) -> Result<bool, StoreError> {
        if !self.has_shelved {
            return Ok(false);
        }
        let Some(row) = draft.read_note::<Journalled>(&shelved_key(place))? else { return Ok(false) };
        draft.remove_note(&shelved_key(place));
        row.messages().for_each(|signed| draft.remove_note(&aside_key(&signed.id())));
        self.record(draft, row, None);
        Ok(true)
    }

    /// The message that is shelved in this place.
    pub(crate) fn shelved(&self, draft: &Draft, place: Place) -> Result<Option<Progress>, StoreError> {
        let row = if self.has_shelved { draft.read_note(&shelved_key(place))? } else { None };
        Ok(row.map(|Journalled { proposal, .. }| {
            let votes =
                Certified { signed: proposal.signed.clone(), round: proposal.round(), ballots: Default::default() };
            Progress::new(Status::Stalled, Arc::new(votes))
        }))
    }

    /// The places of the shelved flights, as of the last commit.
    pub(crate) fn shelved_places(&self, draft: &Draft) -> Result<Vec<Place>, StoreError> {
        let mut places = Vec::new();
        draft.committed().scan(Table::Notes, SHELVED_PREFIX, &mut |key, row| {
            if key.starts_with(SHELVED_PREFIX) {
                places.push(decode::<Journalled>(row)?.proposal.signed.slot().place());
            }
            Ok(key.starts_with(SHELVED_PREFIX))
        })?;
        Ok(places)
    }

    /// The place of each shelved flight in turn. After the last it gives none, and starts again.
    pub(crate) fn next_shelved(&mut self, draft: &Draft) -> Result<Option<Place>, StoreError> {
        let last = std::mem::take(&mut self.rotated);
        let mut place = None;
        if self.has_shelved {
            draft.committed().scan(Table::Notes, SHELVED_PREFIX.max(&last), &mut |key, row| {
                if key != last && key.starts_with(SHELVED_PREFIX) {
                    self.rotated = key.to_vec();
                    place = Some(decode::<Journalled>(row)?.proposal.signed.slot().place());
                }
                Ok(key == last)
            })?;
        }
        Ok(place)
    }

    /// A message that is in flight, shelved or superseded.
    pub(crate) fn progress(
        &self,
        draft: &Draft,
        id: &Digest,
        committee: &Committee,
    ) -> Result<Option<Progress>, StoreError> {
        if let Some(flight) = self.flight_of(id) {
            return Ok(flight.progress(id, committee));
        }
        Ok(draft.read_note(&aside_key(id))?.map(|Aside { signed, superseded_by }| {
            let mut progress =
                Progress::without_votes(superseded_by.map_or(Status::Stalled, |_| Status::Superseded), signed);
            progress.superseded_by = superseded_by;
            progress
        }))
    }
}
