//! Lists of templates, contracts and instances, token holdings, and the search by name.

use fastset_protocol::{Address, Digest, Kind};

use super::{Count, MAX_COUNT, Reader, walk::List};
use crate::{
    Index, Page, PageRequest,
    database::{Row, Sql, sql},
    error::{Error, Result},
    page::END,
    postings::{Order, Role},
    write::Stage,
};

/// How many rows a page looks at when no one index serves its whole filter.
const MAX_SCANNED_CREATIONS: usize = 500;

/// A template, contract or instance, and how it came to be.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Creation {
    pub address: Address,
    /// Its owner. A template has none, and this is whoever first settled it, or the zero address if that is unknown.
    pub creator: Address,
    /// An instance's contract, or a contract's template unless its members were written in place.
    pub of: Option<Address>,
    /// A token's first `String` argument, or else the name of the template, cut to 64 characters.
    /// Anyone may use any name, so show the address beside it.
    pub name: Option<String>,
    pub is_token: bool,
    pub seq: u64,
    pub time_ms: u64,
    /// The id of the message that created it.
    pub id: Digest,
    /// Whether that message is known. If it is before the history's start, `time_ms` and `id` may be zeros instead.
    pub has_message: bool,
}

/// Which templates, contracts or instances to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CreationFilter {
    pub kind: Kind,
    /// Only those with this [`creator`](Creation::creator).
    pub owner: Option<Address>,
    /// Only the contracts of this template, or the instances of this contract.
    pub of: Option<Address>,
    pub tokens_only: bool,
}

impl CreationFilter {
    /// All of one kind.
    pub fn new(kind: Kind) -> Self {
        Self { kind, owner: None, of: None, tokens_only: false }
    }

    fn admits(&self, creation: &Creation) -> bool {
        creation.address.kind() == self.kind
            && self.owner.is_none_or(|owner| owner == creation.creator)
            && self.of.is_none_or(|of| Some(of) == creation.of)
            && (creation.is_token || !self.tokens_only)
    }

    /// The condition that one index serves, and whether it is the whole filter.
    fn indexed(&self) -> (Sql, bool) {
        let kind = self.kind as u64;
        let parent_kind = match self.kind {
            Kind::Contract => Some(Kind::Template),
            Kind::Instance => Some(Kind::Contract),
            Kind::User | Kind::Template => None,
        };
        match (self.owner, self.of, self.tokens_only) {
            (_, Some(of), _) if Some(of.kind()) != parent_kind => (sql!("1 = 0"), true),
            (_, _, true) if self.kind != Kind::Contract => (sql!("1 = 0"), true),
            (Some(owner), of, tokens) => (sql!("creator = ? AND kind = ?", owner, kind), of.is_none() && !tokens),
            (None, Some(of), tokens) => (sql!("parent = ?", of), !tokens),
            (None, None, true) => (sql!("is_token = 1"), true),
            (None, None, false) => (sql!("kind = ?", kind), true),
        }
    }
}

impl Index {
    /// Templates, contracts or instances, newest first.
    pub async fn creations(&self, filter: &CreationFilter, page: PageRequest) -> Result<Page<Creation>> {
        let (found, rest) =
            self.seeded_reader(Stage::Code).await?.scan_creations(filter, page.before(), page.size() + 1).await?;
        Ok(Page::cut(found, page.size(), rest))
    }

    pub async fn count_creations(&self, filter: &CreationFilter) -> Result<Count> {
        let mut reader = self.seeded_reader(Stage::Code).await?;
        if let (condition, true) = filter.indexed() {
            let rows = sql!("SELECT 1 FROM creations WHERE ").then(condition).then(sql!(" LIMIT ?", MAX_COUNT + 1));
            return reader.count(rows).await.map(Count::capped);
        }
        let (found, rest) = reader.scan_creations(filter, END, MAX_SCANNED_CREATIONS).await?;
        Ok(Count { value: found.len() as u64, is_capped: rest.is_some() })
    }

    pub async fn creation(&self, address: &Address) -> Result<Option<Creation>> {
        Ok(self.creations_at(&[*address]).await?.pop())
    }

    /// Those of `addresses` that have been created, in no order.
    pub async fn creations_at(&self, addresses: &[Address]) -> Result<Vec<Creation>> {
        let mut addresses: Vec<_> = addresses.iter().filter(|address| address.kind() != Kind::User).copied().collect();
        addresses.sort_unstable();
        addresses.dedup();
        if addresses.is_empty() {
            Ok(Vec::new())
        } else {
            self.seeded_reader(Stage::Code).await?.creations_at(&addresses).await
        }
    }

    /// The tokens in which an account has ever had a balance, those that it came by most recently first.
    /// The amounts are the follower's to give, and may be zero.
    pub async fn holdings(&self, account: &Address, page: PageRequest) -> Result<Page<Creation>> {
        let mut reader = self.seeded_reader(Stage::Code).await?;
        let list = List::Terms(vec![reader.hasher.term(reader.hasher.account(account), Role::Holder)]);
        let mut numbers = reader.read(&list, &(1..page.before()), Order::Newest, page.size() + 1).await?;
        let rest = (numbers.len() > page.size()).then(|| numbers[page.size() - 1]);
        numbers.truncate(page.size());
        let query = sql!("SELECT number, contract FROM holdings WHERE account = ? AND number IN ", *account);
        let mut held = reader.session.among(query, &numbers, |row| Ok((row.number(0)?, row.address(1)?))).await?;
        held.sort_unstable_by(|one, other| other.cmp(one));
        let tokens = reader.creations_at(&held.iter().map(|(_, contract)| *contract).collect::<Vec<_>>()).await?;
        let token = |(number, contract)| Some((number, tokens.iter().find(|token| token.address == contract)?.clone()));
        Ok(Page::cut(held.into_iter().filter_map(token).collect(), page.size(), rest))
    }

    /// Templates and contracts whose name starts with `text`, in any case. They come by name, and oldest first
    /// within a name, so a later namesake cannot push the original out.
    pub async fn search(&self, text: &str, limit: usize) -> Result<Vec<Creation>> {
        let start = text.trim().to_lowercase().into_bytes();
        if start.is_empty() {
            return Ok(Vec::new());
        }
        // No UTF-8 text has this byte.
        let end = [start.as_slice(), &[0xff]].concat();
        let mut reader = self.seeded_reader(Stage::Code).await?;
        let rest = "folded IS NOT NULL AND folded >= ? AND folded < ? ORDER BY folded, number LIMIT ?";
        let query = reader.select_creations().then(sql!(rest, start, end, PageRequest::first(limit).size()));
        reader.session.all(query, read_creation).await
    }
}

impl Reader {
    fn select_creations(&self) -> Sql {
        // The time and the id are looked up apart, so that neither planner can start from `messages`.
        let text = "SELECT address, creator, parent, name, is_token, seq,
                (SELECT time_ms FROM messages WHERE messages.seq = creations.seq),
                (SELECT id FROM messages WHERE messages.seq = creations.seq),
                number
            FROM creations WHERE seq <= ? AND ";
        sql!(text, self.head)
    }

    async fn creations_at(&mut self, addresses: &[Address]) -> Result<Vec<Creation>> {
        self.session.among(self.select_creations().push("address IN "), addresses, read_creation).await
    }

    /// Matches below the number `before`, newest first, and where the scan stopped if it may not have found them all.
    async fn scan_creations(
        &mut self,
        filter: &CreationFilter,
        before: u64,
        wanted: usize,
    ) -> Result<(Vec<(u64, Creation)>, Option<u64>)> {
        let (condition, is_whole) = filter.indexed();
        let limit = if is_whole { wanted } else { MAX_SCANNED_CREATIONS };
        let newest = sql!(" AND number < ? ORDER BY number DESC LIMIT ?", before, limit);
        let query = self.select_creations().then(condition).then(newest);
        let mut found = self.session.all(query, |row| Ok((row.number(8)?, read_creation(row)?))).await?;
        let rest = found.get(limit - 1).map(|(number, _)| *number);
        found.retain(|(_, creation)| filter.admits(creation));
        Ok((found, rest))
    }
}

fn read_creation(row: &Row) -> Result<Creation> {
    let has_message = row.optional_bytes(7)?.is_some();
    Ok(Creation {
        address: row.address(0)?,
        creator: row.address(1)?,
        of: row.optional_bytes(2)?.map(Address::from_bytes).transpose().map_err(Error::damaged)?,
        name: row.optional_bytes(3)?.map(|name| String::from_utf8_lossy(name).into_owned()),
        is_token: row.number(4)? == 1,
        seq: row.number(5)?,
        time_ms: if has_message { row.number(6)? } else { 0 },
        id: if has_message { row.digest(7)? } else { Digest([0; 32]) },
        has_message,
    })
}
