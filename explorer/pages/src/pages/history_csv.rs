//! An account's history as CSV, streamed from the index a batch at a time.

use axum::{
    body::Body,
    extract::{Path, State},
    http::header,
    response::{IntoResponse, Response},
};
use fastset_index::{HistoryStart, MAX_PAGE_ITEMS, PageRequest, Settled};
use fastset_protocol::{Address, text::visible};
use fastset_setl::{Effect, Operation, summarize};
use futures_util::stream;
use tokio::sync::OwnedSemaphorePermit;

use crate::{
    failure::Failure,
    format::iso,
    html::head,
    names::Names,
    params,
    site::Site,
    story::{TOKEN_FIELD, TokenChange},
};

/// The byte-order mark makes spreadsheets read the file as UTF-8.
const HEADER: &str =
    "\u{feff}time,message,status,sender,nonce,type,direction,counterparty,amount,balance,token,token_name,summary\r\n";
const MAX_CELL_CHARS: usize = 200;

type Fault = Box<dyn std::error::Error + Send + Sync>;

pub(crate) async fn download(State(site): State<Site>, Path(address): Path<String>) -> Result<Response, Failure> {
    let account = params::address(&address)?;
    let busy = |_| Failure::busy("As many exports are running as this gateway allows. Try again in a moment.");
    let turn = site.exports.clone().try_acquire_owned().map_err(busy)?;
    let last = site.index.sync().await?;
    // Tokens would be left out while their list is being filled, so that is found out before the answer starts.
    site.index.holdings(&account, PageRequest::first(1)).await?;
    let opening = site.proxy.network().genesis().balances.iter().find(|entry| entry.address == account);
    let start = site.index.history_start();
    let balance = start.is_whole().then(|| opening.map_or(0, |entry| entry.amount));
    let export = Export { site, account, start, reached: None, last, balance, _turn: turn };
    // A fault breaks the connection, so a file that was cut short is never taken for a whole one.
    let chunks = stream::try_unfold(export, Export::next);
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{account}.csv\"")),
        (header::CACHE_CONTROL, "no-store".to_owned()),
    ];
    Ok((headers, Body::from_stream(chunks)).into_response())
}

struct Export {
    site: Site,
    account: Address,
    start: HistoryStart,
    /// How far the index has been read, once the header has been sent.
    reached: Option<u64>,
    /// The newest message when the export began. Without an end, a busy account's export would never finish.
    last: u64,
    /// The native balance after the rows so far. It is not known if the history starts late, and is lost if the
    /// index's order ever takes it below zero.
    balance: Option<u128>,
    _turn: OwnedSemaphorePermit,
}

/// The cells from `type` to `token_name`.
type Movement = [String; 7];

impl Export {
    async fn next(mut self) -> Result<Option<(Vec<u8>, Self)>, Fault> {
        let Some(reached) = self.reached else {
            return Ok(Some((self.head().into(), Self { reached: Some(self.start.seq), ..self })));
        };
        if reached >= self.last {
            return Ok(None);
        }
        let mut batch = self.site.index.after(reached, Some(&self.account), MAX_PAGE_ITEMS).await?;
        batch.items.retain(|settled| settled.seq <= self.last);
        let tokens = batch.items.iter().flat_map(|settled| &settled.entry.effects).filter_map(|effect| match effect {
            Effect::Wrote { account, field, .. } if field == TOKEN_FIELD => Some(*account),
            _ => None,
        });
        let names = Names::load_all(&self.site.index, tokens.collect()).await?;
        let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
        for settled in &batch.items {
            self.write(settled, &names, &mut writer)?;
        }
        Ok(Some((
            writer.into_inner().map_err(|error| error.into_error())?,
            Self { reached: Some(batch.reached), ..self },
        )))
    }

    /// The names of the columns, and then a row that says where a late history starts.
    fn head(&self) -> String {
        if self.start.is_whole() {
            return HEADER.to_owned();
        }
        let words = "History on this gateway starts here. Earlier messages are not in this file.";
        format!("{HEADER}{},,,,,history_starts,,,,,,,{words}\r\n", iso(self.start.time_ms))
    }

    /// A row for each time that the message moved the account's money or tokens, or one row if it never did.
    fn write(&mut self, settled: &Settled, names: &Names, writer: &mut csv::Writer<Vec<u8>>) -> csv::Result<()> {
        let entry = &settled.entry;
        let mut movements: Vec<_> = entry.effects.iter().filter_map(|effect| self.movement(effect, names)).collect();
        if movements.is_empty() {
            movements.push(["other", "", "", "", &self.balance_cell(), "", ""].map(str::to_owned));
        }
        let status = if entry.skipped { "skipped" } else { "settled" };
        let (sender, nonce) = (entry.message.account.to_string(), entry.message.nonce.to_string());
        let before = [iso(settled.time_ms), entry.id.to_string(), status.to_owned(), sender, nonce];
        let summary = inert(&summarize(&entry.effects));
        movements.iter().try_for_each(|cells| writer.write_record(before.iter().chain(cells).chain([&summary])))
    }

    fn balance_cell(&self) -> String {
        self.balance.map(|balance| balance.to_string()).unwrap_or_default()
    }

    fn movement(&mut self, effect: &Effect, names: &Names) -> Option<Movement> {
        let (Effect::Fee { from, to, amount } | Effect::Transfer { from, to, amount }) = effect else {
            return self.token_movement(&TokenChange::of(effect, names)?, names);
        };
        let (direction, counterparty, balance) = match (*from == self.account, *to == self.account) {
            (true, true) => ("self", to, self.balance),
            (true, false) => ("out", to, self.balance.and_then(|balance| balance.checked_sub(*amount))),
            (false, true) => ("in", from, self.balance.and_then(|balance| balance.checked_add(*amount))),
            (false, false) => return None,
        };
        self.balance = balance;
        let kind = if matches!(effect, Effect::Fee { .. }) { "fee" } else { "transfer" };
        let cells = [kind, direction, &counterparty.to_string(), &amount.to_string(), &self.balance_cell(), "", ""];
        Some(cells.map(str::to_owned))
    }

    fn token_movement(&self, change: &TokenChange, names: &Names) -> Option<Movement> {
        let number = change.amount.to_string();
        let (direction, amount) = match (change.operation, number.strip_prefix('-')) {
            (Operation::Assign, _) => ("set", number.as_str()),
            (Operation::Add, Some(size)) => ("out", size),
            (Operation::Add, None) => ("in", number.as_str()),
            (_, size) => (if size.is_some() { "in" } else { "out" }, size.unwrap_or(&number)),
        };
        let (token, name) = (change.token.to_string(), inert(names.name(change.token).unwrap_or("")));
        let cells = ["token", direction, "", amount, &self.balance_cell(), &token, &name];
        (*change.holder == self.account).then(|| cells.map(str::to_owned))
    }
}

/// A stranger's words as a cell that no spreadsheet takes for a formula, whichever separator it splits lines on.
fn inert(words: &str) -> String {
    let (mut cell, mut may_start_cell) = (String::new(), true);
    for character in visible(head(words, MAX_CELL_CHARS).0).chars() {
        if may_start_cell && "=+-@＝＋－＠".contains(character) {
            cell.push('\'');
        }
        cell.push(if character.is_whitespace() { ' ' } else { character });
        may_start_cell =
            ",;".contains(character) || (may_start_cell && (character.is_whitespace() || character == '"'));
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula() {
        let cases = [
            ("=1+1", "'=1+1"),
            (" \t@SUM(A1)", "  '@SUM(A1)"),
            ("a;=cmd|x", "a;'=cmd|x"),
            ("a,\"-2", "a,\"'-2"),
            ("a\n+1\r", r"a +1\u{d}"),
            ("Acorn-2", "Acorn-2"),
        ];
        for (words, cell) in cases {
            assert_eq!(inert(words), cell);
        }
    }
}
