//! The flights in memory, and the rows that bring them back after a restart.

use std::{collections::BTreeMap, sync::Arc};

use fastset_protocol::{Address, Committee, Digest};
use fastset_validator::{
    Certified, Place, Signed, StoreError,
    store::{Draft, Table, decode, place_key, read_all},
};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Progress, Status,
    flight::{Attempt, Flight, Journalled},
};

/// Stuck flights that were moved out of memory to make room, by place.
const PARKED_PREFIX: &[u8] = b"parked/";
/// Messages that were forwarded and are neither in memory nor in the log, by id.
const ASIDE_PREFIX: &[u8] = b"aside/";

#[derive(Serialize, Deserialize)]
struct Aside {
    signed: Arc<Signed>,
    /// With none, the message is parked.
    superseded_by: Option<Digest>,
}

fn parked_key(place: Place) -> Vec<u8> {
    [PARKED_PREFIX, &place_key(place)].concat()
}

fn aside_key(id: &Digest) -> Vec<u8> {
    [ASIDE_PREFIX, &id.0].concat()
}

#[derive(Default)]
pub(crate) struct Journal {
    flights: BTreeMap<Place, Flight>,
    places: HashMap<Digest, Place>,
    bytes: usize,
    has_parked: bool,
    /// The key of the parked flight that last had its turn.
    rotated: Vec<u8>,
}

impl Journal {
    pub(crate) fn load(draft: &Draft) -> Result<Self, StoreError> {
        let mut journal = Self::default();
        for row in read_all::<Journalled>(&**draft.store(), Table::Pending, &[])? {
            journal.edit(row.proposal.signed.slot().place(), |flight| flight.attempt = Some(Attempt::new(row)));
        }
        draft.store().scan(Table::Notes, PARKED_PREFIX, &mut |key, _| {
            journal.has_parked = key.starts_with(PARKED_PREFIX);
            Ok(false)
        })?;
        Ok(journal)
    }

    pub(crate) fn count(&self) -> usize {
        self.flights.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&self, place: &Place) -> Option<&Flight> {
        self.flights.get(place)
    }

    pub(crate) fn flight_of(&self, id: &Digest) -> Option<&Flight> {
        self.flights.get(self.places.get(id)?)
    }

    /// For changes to votes, holders and timers. One to a flight's messages goes through [`Journal::edit`].
    pub(crate) fn get_mut(&mut self, place: &Place) -> Option<&mut Flight> {
        self.flights.get_mut(place)
    }

    /// The flights of the lanes after this one, in order of lane and nonce.
    pub(crate) fn after(&self, lane: Option<Address>) -> impl Iterator<Item = (&Place, &Flight)> {
        use std::ops::Bound::{Excluded, Unbounded};
        self.flights.range((lane.map_or(Unbounded, |lane| Excluded((lane, u64::MAX))), Unbounded))
    }

    /// Changes the flight in this place, which is created if need be. A change may add messages but not drop any.
    pub(crate) fn edit(&mut self, place: Place, change: impl FnOnce(&mut Flight)) {
        let flight = self.flights.entry(place).or_insert_with(Flight::new);
        self.bytes -= flight.weight_bytes();
        change(flight);
        self.bytes += flight.weight_bytes();
        self.places.extend(flight.messages().map(|signed| (signed.id(), place)));
    }

    /// Makes this the attempt in its place, on disk with the next commit.
    pub(crate) fn record(&mut self, draft: &mut Draft, row: Journalled) {
        let place = row.proposal.signed.slot().place();
        draft.write(Table::Pending, &place_key(place), &row);
        // The new row may have dropped some. The edit puts the rest back.
        for signed in self.flights.get(&place).iter().flat_map(|flight| flight.messages()) {
            self.places.remove(&signed.id());
        }
        self.edit(place, |flight| match &mut flight.attempt {
            Some(attempt) if attempt.is_for(&row.proposal) => attempt.row = row,
            other => *other = Some(Attempt::new(row)),
        });
    }

    fn remove(&mut self, draft: &mut Draft, place: Place) -> Option<Journalled> {
        let flight = self.flights.remove(&place)?;
        self.bytes -= flight.weight_bytes();
        flight.messages().for_each(|signed| _ = self.places.remove(&signed.id()));
        flight.attempt.map(|attempt| attempt.row).inspect(|_| draft.remove(Table::Pending, &place_key(place)))
    }

    /// Ends the flight of a place in which the message `winner` has settled.
    pub(crate) fn finish(&mut self, draft: &mut Draft, place: Place, winner: Digest) {
        for signed in
            self.remove(draft, place).iter().flat_map(Journalled::messages).filter(|signed| signed.id() != winner)
        {
            draft.write(
                Table::Notes,
                &aside_key(&signed.id()),
                &Aside { signed: signed.clone(), superseded_by: Some(winner) },
            );
        }
    }

    /// Moves a stuck flight out of memory, so that locked lanes cannot crowd out the rest. It still bars rivals.
    pub(crate) fn park(&mut self, draft: &mut Draft, place: Place) {
        let Some(row) = self.remove(draft, place) else { return };
        for signed in row.messages() {
            draft.write(Table::Notes, &aside_key(&signed.id()), &Aside { signed: signed.clone(), superseded_by: None });
        }
        draft.write(Table::Notes, &parked_key(place), &row);
        self.has_parked = true;
    }

    /// Brings back the flight parked in this place, and says whether there was one.
    pub(crate) fn unpark(&mut self, draft: &mut Draft, place: Place) -> Result<bool, StoreError> {
        if !self.has_parked {
            return Ok(false);
        }
        let Some(row) = draft.read::<Journalled>(Table::Notes, &parked_key(place))? else { return Ok(false) };
        draft.remove(Table::Notes, &parked_key(place));
        row.messages().for_each(|signed| draft.remove(Table::Notes, &aside_key(&signed.id())));
        self.record(draft, row);
        Ok(true)
    }

    /// The message that is parked in this place.
    pub(crate) fn parked(&self, draft: &Draft, place: Place) -> Result<Option<Progress>, StoreError> {
        let row = if self.has_parked { draft.read(Table::Notes, &parked_key(place))? } else { None };
        Ok(row.map(|Journalled { proposal, .. }| {
            let votes =
                Certified { signed: proposal.signed.clone(), round: proposal.round(), ballots: Default::default() };
            Progress::new(Status::Stalled, Arc::new(votes))
        }))
    }

    /// The place of each parked flight in turn. After the last it gives none, and starts again.
    pub(crate) fn next_parked(&mut self, draft: &Draft) -> Result<Option<Place>, StoreError> {
        let (last, mut place) = (std::mem::take(&mut self.rotated), None);
        if self.has_parked {
            draft.store().scan(Table::Notes, PARKED_PREFIX.max(&last), &mut |key, row| {
                if key != last && key.starts_with(PARKED_PREFIX) {
                    (self.rotated, place) =
                        (key.to_vec(), Some(decode::<Journalled>(row)?.proposal.signed.slot().place()));
                }
                Ok(key == last)
            })?;
        }
        Ok(place)
    }

    /// A message that is in flight, parked or superseded.
    pub(crate) fn progress(
        &self,
        draft: &Draft,
        id: &Digest,
        committee: &Committee,
    ) -> Result<Option<Progress>, StoreError> {
        if let Some(flight) = self.flight_of(id) {
            return Ok(flight.progress(id, committee));
        }
        Ok(draft.read(Table::Notes, &aside_key(id))?.map(|Aside { signed, superseded_by }| {
            let mut progress =
                Progress::without_votes(superseded_by.map_or(Status::Stalled, |_| Status::Superseded), signed);
            progress.superseded_by = superseded_by;
            progress
        }))
    }
}
