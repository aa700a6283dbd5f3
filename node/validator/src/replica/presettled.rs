//! Certificates that cannot settle yet.

use std::{collections::BTreeMap, sync::Arc};

use fastset_protocol::{Certificate, Committee};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::waits::Waits;
use crate::{
    ballot::Ballot,
    message::{Certified, Place},
    rows::Origin,
    store::{Draft, StoreError, Table, place_key, read_all},
};

const PREFIX: &[u8] = b"presettled/";

/// The lowest height at which each validator is known to have voted for one message, by index in the committee.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Heights(SmallVec<[(u8, u64); 4]>);

impl Heights {
    /// Adds a vote, and says whether that changed anything.
    pub(crate) fn add(&mut self, voter: usize, height: u64) -> bool {
        match self.0.iter_mut().find(|(known, _)| usize::from(*known) == voter) {
            Some((_, lowest)) if *lowest <= height => return false,
            Some((_, lowest)) => *lowest = height,
            None => self.0.push((voter as u8, height)),
        }
        true
    }

    /// Adds votes that have been checked.
    pub(super) fn add_all(&mut self, ballots: &[Ballot], committee: &Committee) -> bool {
        let votes = ballots.iter().map(Ballot::cast_by);
        let votes = votes.filter_map(|(validator, height)| Some((committee.index_of(&validator)?, height)));
        votes.fold(false, |changed, (voter, height)| self.add(voter, height) | changed)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, u64)> {
        self.0.iter().map(|&(voter, height)| (voter.into(), height))
    }
}

pub(super) struct Waiting {
    pub certified: Arc<Certified>,
    /// From every certificate seen for the message.
    pub heights: Heights,
    pub origin: Origin,
}

#[derive(Serialize, Deserialize)]
struct Row(Certificate, Heights, Origin);

#[derive(Default)]
pub(super) struct Presettled {
    waiting: BTreeMap<Place, Waiting>,
    pub waits: Waits,
    /// Places whose rows must be written or removed, and whether each has one already.
    changed: BTreeMap<Place, bool>,
    bytes: usize,
}

fn key(place: Place) -> Vec<u8> {
    [PREFIX, &place_key(place)].concat()
}

impl Presettled {
    pub(super) fn load(draft: &Draft) -> Result<Self, StoreError> {
        let mut presettled = Self::default();
        for Row(certificate, heights, origin) in read_all(draft.committed(), Table::Notes, PREFIX)? {
            presettled.insert(Waiting { certified: Arc::new(certificate.into()), heights, origin });
        }
        presettled.changed.clear();
        Ok(presettled)
    }

    pub(super) fn count(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.waits.bytes()
    }

    pub(super) fn get(&self, place: &Place) -> Option<&Waiting> {
        self.waiting.get(place)
    }

    pub(super) fn from(&self, place: Place) -> impl Iterator<Item = &Waiting> {
        self.waiting.range(place..).map(|(_, waiting)| waiting)
    }

    pub(super) fn insert(&mut self, waiting: Waiting) {
        let place = waiting.certified.signed.slot().place();
        self.bytes += waiting.certified.weight_bytes();
        self.changed.entry(place).or_insert(false);
        self.waiting.insert(place, waiting);
    }

    pub(super) fn remove(&mut self, place: &Place) -> Option<Waiting> {
        let waiting = self.waiting.remove(place)?;
        self.bytes -= waiting.certified.weight_bytes();
        self.changed.entry(*place).or_insert(true);
        Some(waiting)
    }

    /// Adds the votes of another certificate for a message that waits, and says whether they are news.
    pub(super) fn add_votes(&mut self, certified: &Certified, committee: &Committee) -> bool {
        let place = certified.signed.slot().place();
        let news = self.waiting.get_mut(&place).is_some_and(|held| held.heights.add_all(&certified.ballots, committee));
        if news {
            self.changed.entry(place).or_insert(true);
        }
        news
    }

    /// Writes what has changed. A certificate that came and settled since the last commit costs no row.
    pub(super) fn stage(&mut self, draft: &mut Draft) {
        for (place, has_row) in std::mem::take(&mut self.changed) {
            match self.waiting.get_mut(&place) {
                Some(Waiting { certified, heights, origin }) => {
                    Arc::make_mut(certified).ballots.iter_mut().for_each(Ballot::detach);
                    let row = Row(certified.to_certificate(), heights.clone(), origin.clone());
                    draft.write_note(&key(place), &row);
                }
                None if has_row => draft.remove_note(&key(place)),
                None => {}
            }
        }
    }
}
