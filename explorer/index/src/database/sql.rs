//! Statements and rows that suit both databases.

use std::fmt::Write;

use fastset_protocol::{Address, Digest};
use sqlx::{Arguments, AssertSqlSafe, Encode, Row as _, Type, postgres::PgRow, query::Query, sqlite::SqliteRow};

use crate::error::{Error, Result};

/// A bound value. Integers are `BIGINT` and all else but names of counters is bytes, so no collation plays a part.
#[derive(Clone, Debug)]
pub(crate) enum Value {
    Integer(i64),
    Bytes(Option<Vec<u8>>),
    Text(String),
}

macro_rules! values_from {
    ($($value:ident: $source:ty => $converted:expr,)*) => {$(
        impl From<$source> for Value {
            fn from($value: $source) -> Self {
                $converted
            }
        }
    )*};
}

values_from! {
    number: i64 => Self::Integer(number),
    // Only a bound given by a reader can be this large, and saturating keeps its meaning.
    number: u64 => Self::Integer(i64::try_from(number).unwrap_or(i64::MAX)),
    number: usize => Self::from(number as u64),
    text: String => Self::Text(text),
    bytes: Vec<u8> => Self::Bytes(Some(bytes)),
    bytes: Option<Vec<u8>> => Self::Bytes(bytes),
    id: Digest => Self::from(id.0.to_vec()),
    address: Address => Self::from(Some(address)),
    address: Option<Address> => Self::Bytes(address.map(|address| address.to_bytes().to_vec())),
}

/// A statement with `?` for each value. Text is `'static`, so nothing from outside can become SQL.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sql {
    text: String,
    values: Vec<Value>,
}

/// Builds a [`Sql`] from its text and its values.
macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::database::Sql::default().push($text)$(.bind($value))*
    };
}
pub(crate) use sql;

impl Sql {
    pub(crate) fn push(mut self, text: &'static str) -> Self {
        self.text.push_str(text);
        self
    }

    pub(crate) fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    pub(crate) fn then(mut self, rest: Self) -> Self {
        self.text.push_str(&rest.text);
        self.values.extend(rest.values);
        self
    }

    /// Appends `(?, ?, …)` for values, of which there is at least one. The last is repeated up to a power of two,
    /// so that few distinct statements are ever prepared.
    pub(crate) fn list<T: Into<Value> + Copy>(mut self, values: &[T]) -> Self {
        let count = values.len().next_power_of_two();
        self.values.extend((0..count).map(|place| values[place.min(values.len() - 1)].into()));
        self.text.push_str(&tuple(count));
        self
    }

    /// Appends `(?, ?), (?, ?), …`.
    pub(crate) fn rows<const WIDTH: usize>(mut self, rows: impl ExactSizeIterator<Item = [Value; WIDTH]>) -> Self {
        self.text.push_str(&(tuple(WIDTH) + ",").repeat(rows.len()));
        self.text.pop();
        self.values.reserve(rows.len() * WIDTH);
        self.values.extend(rows.flatten());
        self
    }

    /// Turns each `?` into `$1`, `$2`, … for PostgreSQL. SQLite takes those too, but looks each up in linear time.
    pub(super) fn numbered(self) -> Self {
        let mut pieces = self.text.split('?');
        let mut text = String::from(pieces.next().unwrap_or_default());
        for (place, piece) in pieces.enumerate() {
            write!(text, "${}{piece}", place + 1).expect("a string takes any text");
        }
        Self { text, values: self.values }
    }

    pub(super) fn into_query<Db>(self) -> sqlx::Result<Query<'static, Db, Db::Arguments>>
    where
        Db: sqlx::Database<Arguments: sqlx::IntoArguments<Db>>,
        i64: for<'q> Encode<'q, Db> + Type<Db>,
        String: for<'q> Encode<'q, Db> + Type<Db>,
        Option<Vec<u8>>: for<'q> Encode<'q, Db> + Type<Db>,
    {
        let mut arguments = Db::Arguments::default();
        arguments.reserve(self.values.len(), 0);
        for value in self.values {
            match value {
                Value::Integer(number) => arguments.add(number),
                Value::Bytes(bytes) => arguments.add(bytes),
                Value::Text(text) => arguments.add(text),
            }
            .map_err(sqlx::Error::Encode)?;
        }
        Ok(sqlx::query_with(AssertSqlSafe(self.text), arguments))
    }
}

fn tuple(width: usize) -> String {
    format!("({}?)", "?,".repeat(width - 1))
}

/// One row of an answer.
pub(crate) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

macro_rules! column {
    ($row:expr, $place:expr) => {
        match $row {
            Row::Sqlite(row) => row.try_get($place),
            Row::Postgres(row) => row.try_get($place),
        }
        .map_err(Error::from)
    };
}

impl Row {
    pub(crate) fn integer(&self, place: usize) -> Result<i64> {
        column!(self, place)
    }

    pub(crate) fn number(&self, place: usize) -> Result<u64> {
        self.integer(place)?.try_into().map_err(Error::damaged)
    }

    pub(crate) fn text(&self, place: usize) -> Result<&str> {
        column!(self, place)
    }

    pub(crate) fn bytes(&self, place: usize) -> Result<&[u8]> {
        column!(self, place)
    }

    pub(crate) fn optional_bytes(&self, place: usize) -> Result<Option<&[u8]>> {
        column!(self, place)
    }

    pub(crate) fn digest(&self, place: usize) -> Result<Digest> {
        self.bytes(place)?.try_into().map(Digest).map_err(Error::damaged)
    }

    pub(crate) fn address(&self, place: usize) -> Result<Address> {
        Address::from_bytes(self.bytes(place)?).map_err(Error::damaged)
    }

    pub(crate) fn json<T: serde::de::DeserializeOwned>(&self, place: usize) -> Result<T> {
        serde_json::from_slice(self.bytes(place)?).map_err(Error::damaged)
    }
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("stored types have no maps and no floats")
}
