//! Auditing by checkpoints: the states that validators have signed for one period can be compared under any load.

use std::cell::Cell;

use fastset_protocol::{Checkpoint, Committee, Leaf};
use fastset_validator::{
    Account, Link, LinkError, Reply, Request,
    http::{HttpLink, Section, StateRow},
};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use super::{compare::Pages, patiently};

/// Each validator's statement for one period, in the committee's order.
pub type Statements = Vec<Option<Checkpoint>>;

/// Those of the period for which the most validators have signed a state of one height, and of those the latest.
pub async fn best_period(links: &[Option<HttpLink>], committee: &Committee) -> Statements {
    let signed = links.iter().enumerate().map(async |(index, link)| {
        let Ok(Reply::Bulletin(bulletin)) = link.as_ref()?.call(Request::Bulletin).await else { return None };
        let is_own = |signed: &Checkpoint| {
            signed.signatures.first().and_then(|first| committee.signer_of_checkpoint(signed, first)) == Some(index)
        };
        Some(Vec::from_iter(bulletin.statements.into_iter().map(|one| one.checkpoint).filter(is_own)))
    });
    let signed: Vec<Vec<Checkpoint>> = join_all(signed).await.into_iter().map(Option::unwrap_or_default).collect();
    let like = |other: &Checkpoint| -> Statements {
        let is_alike = |own: &&Checkpoint| (own.time, own.height) == (other.time, other.height);
        signed.iter().map(|own| own.iter().find(is_alike).cloned()).collect()
    };
    let best = signed.iter().flatten().max_by_key(|one| (like(one).iter().flatten().count(), one.time));
    best.map(like).unwrap_or_default()
}

/// The state that a validator has signed. Each piece is checked against its own signature.
pub struct SignedState<'a> {
    link: &'a HttpLink,
    statement: &'a Checkpoint,
    deadline: Instant,
    /// The first row of the piece to read next.
    next_row: Cell<u64>,
}

impl<'a> SignedState<'a> {
    pub fn new(link: &'a HttpLink, statement: &'a Checkpoint, deadline: Instant) -> Self {
        Self { link, statement, deadline, next_row: Cell::new(0) }
    }
}

impl Pages for SignedState<'_> {
    /// Pages are asked for in order, so `after` only tells where to go on in the piece in which the accounts end.
    async fn page(&self, section: Section, after: Option<&[u8]>) -> Result<Vec<StateRow>, LinkError> {
        let first = self.next_row.get();
        if first == self.statement.rows {
            return Ok(Vec::new());
        }
        let asking = patiently(|| self.link.call(Request::Piece { root: self.statement.root, first }));
        let piece = match timeout_at(self.deadline, asking).await.unwrap_or(Err(LinkError::TimedOut))? {
            Reply::Piece(piece) if piece.first == first && piece.is_part_of(self.statement) => piece,
            Reply::Refused(refusal) => return Err(LinkError::Malformed(refusal.detail.chars().take(300).collect())),
            _ => return Err(LinkError::Malformed("it sends rows that are not those which it has signed".into())),
        };
        let rows: Vec<_> = piece.rows.iter().map(|row| state_row(row.leaf())).collect();
        let is_in_section = |row: &StateRow| row.account.is_some() == (section == Section::Accounts);
        if section == Section::Contracts || rows.iter().all(is_in_section) {
            self.next_row.set(piece.end());
        }
        Ok(rows.into_iter().filter(|row| is_in_section(row) && Some(&row.key[..]) > after).collect())
    }
}

fn state_row(leaf: Leaf) -> StateRow {
    let digest = leaf.hash();
    match leaf {
        Leaf::Account { address, balance, nonce, .. } => {
            StateRow { key: address.to_bytes().to_vec(), digest, account: Some(Account { balance, nonce }) }
        }
        Leaf::Row { key, .. } => StateRow { key, digest, account: None },
    }
}
