//! Pages and cursors.
//!
//! Every list is ordered by a number that is given out once and only grows. A cursor names a place in that order,
//! so rows that arrive while a reader pages cannot make it skip or repeat.

use std::{fmt, str::FromStr};

use fastset_protocol::decimal;

/// The most items on a page.
pub const MAX_PAGE_ITEMS: usize = 200;
/// A page ends early once it has read this much, as one message may be large.
pub(crate) const MAX_PAGE_BYTES: usize = 2 << 20;
/// Above every row's number, and within what both databases can bind.
pub(crate) const END: u64 = i64::MAX as u64;

/// Where the next page of a list starts. Its text is opaque and safe in a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub(crate) number: u64,
    /// For lists of effects: the place within message `number`. Only what comes before it is left.
    pub(crate) part: u32,
}

impl Cursor {
    pub(crate) fn before(number: u64) -> Self {
        Self { number, part: 0 }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.number, self.part)
    }
}

/// The text is no cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this is not a cursor: pass the `next` of the previous page unchanged")]
pub struct CursorError;

impl FromStr for Cursor {
    type Err = CursorError;

    fn from_str(text: &str) -> Result<Self, CursorError> {
        let (number, part) = text.split_once('-').ok_or(CursorError)?;
        match (decimal::parse(number), decimal::parse(part)) {
            (Ok(number), Ok(part)) if number < END => Ok(Self { number, part }),
            _ => Err(CursorError),
        }
    }
}

/// Which page of a list to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRequest {
    /// The `next` of the previous page.
    pub cursor: Option<Cursor>,
    /// Brought within 1 to [`MAX_PAGE_ITEMS`].
    pub limit: usize,
}

impl PageRequest {
    pub fn first(limit: usize) -> Self {
        Self { cursor: None, limit }
    }

    pub(crate) fn size(&self) -> usize {
        self.limit.clamp(1, MAX_PAGE_ITEMS)
    }

    /// The page holds only rows whose number is below this.
    pub(crate) fn before(&self) -> u64 {
        self.cursor.map_or(END, |cursor| cursor.number)
    }
}

/// Part of a list, newest first.
///
/// The work for one page is bounded, so a filtered page may be short, or empty, and still have a `next`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Absent on the last page.
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    /// Makes a page of at most `size` from `found`, which has a number with each item and is newest first.
    /// `rest` is where the search stopped, if it stopped before the list's end.
    pub(crate) fn cut(mut found: Vec<(u64, T)>, size: usize, rest: Option<u64>) -> Self {
        let next = if found.len() > size { Some(found[size - 1].0) } else { rest };
        found.truncate(size);
        Self { items: found.into_iter().map(|(_, item)| item).collect(), next: next.map(Cursor::before) }
    }
}
