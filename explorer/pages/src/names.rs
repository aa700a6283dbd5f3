//! The names of the contracts on a page, read in one batch.

use std::collections::{BTreeSet, HashMap};

use fastset_index::{Creation, Error, Index};
use fastset_protocol::{Address, Kind};

use crate::{html::Html, parts::named_address};

/// Past this many, a page shows addresses without names.
const MAX_NAMES: usize = 200;

#[derive(Default)]
pub(crate) struct Names(HashMap<Address, Creation>);

impl Names {
    pub(crate) async fn load(index: &Index, wanted: Vec<Address>) -> Result<Self, Error> {
        let mut distinct = BTreeSet::new();
        let wanted = wanted.into_iter().filter(|address| address.kind() != Kind::User && distinct.insert(*address));
        match Self::load_all(index, wanted.take(MAX_NAMES).collect()).await {
            // A page is right without its names.
            Err(Error::Seeding) => Ok(Self::default()),
            names => names,
        }
    }

    /// Without a limit, for an export, which must be complete.
    pub(crate) async fn load_all(index: &Index, wanted: BTreeSet<Address>) -> Result<Self, Error> {
        let mut names = HashMap::new();
        for batch in Vec::from_iter(wanted).chunks(MAX_NAMES) {
            names.extend(index.creations_at(batch).await?.into_iter().map(|creation| (creation.address, creation)));
        }
        Ok(Self(names))
    }

    pub(crate) fn name(&self, address: &Address) -> Option<&str> {
        self.0.get(address)?.name.as_deref()
    }

    pub(crate) fn is_token(&self, address: &Address) -> bool {
        address.kind() == Kind::Contract && self.0.get(address).is_some_and(|creation| creation.is_token)
    }

    pub(crate) fn link(&self, address: &Address) -> Html {
        named_address(address, self.name(address))
    }
}
