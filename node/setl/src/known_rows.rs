//! Reading a field from a few known rows, as the checker of a proof must.
//!
//! The field's position and type come from the template's own row. A row that is not known is never taken for absent.

use std::{cell::RefCell, collections::BTreeMap};

use fastset_protocol::{Address, Kind};

use crate::{
    Error, State, Type, Value,
    compile::{Program, mismatch},
    fault::Result,
    meter::Meter,
    run::field_of,
    store::{CHUNK_BYTES, Place, Store},
};

/// Text is read in pieces of this many chunks.
const PIECE_CHUNKS: u64 = 16;
const PIECE_BYTES: u64 = PIECE_CHUNKS * CHUNK_BYTES as u64;

/// What a field holds, or an entry of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FieldValue {
    /// A map's missing entry is the zero of its type, a set's entry is a `Bool`, and a piece of text is `Bytes`.
    Value(Value),
    /// A set, list or map with this many entries. One more key reads one of them.
    Collection { size: u64 },
    /// A `String` or `Bytes` of over 32 KiB. One more key, n, reads the 32 KiB that start at n times that.
    LongText { length_bytes: u64 },
    /// The list has only this many items, or the text only this many pieces.
    NoSuchItem { size: u64 },
    /// There is no such contract or instance.
    NotCreated,
}

/// Some rows of one state: for each key its value, or that it has none.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct KnownRows(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

/// Why known rows do not show what a field holds.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unread {
    /// These rows must be known first. They may lead to others.
    Needs(Vec<Vec<u8>>),
    /// The account has no such field, or the keys do not fit it.
    Refused(Box<Error>),
}

impl KnownRows {
    /// The most that one read needs: the records of an instance, its contract and its template, the text's own row,
    /// and the chunks of one piece.
    pub const MOST_NEEDED: usize = 4 + PIECE_CHUNKS as usize;

    pub fn insert(&mut self, key: Vec<u8>, row: Option<Vec<u8>>) {
        self.0.insert(key, row);
    }

    /// What a field of a contract or instance holds, or with `keys` an entry of it.
    pub fn field(&self, account: &Address, name: &str, keys: &[Value]) -> Result<FieldValue, Unread> {
        let state = Watched { known: self, unknown: RefCell::default() };
        let read = read(&mut Store::new(&state, Meter::backstopped()), account, name, keys);
        let unknown = state.unknown.into_inner();
        if !unknown.is_empty() {
            return Err(Unread::Needs(unknown));
        }
        read.map_err(|fault| Unread::Refused(Box::new(fault.into_error(""))))
    }
}

/// Known rows as a state. It notes each other row that is asked for, and the result is then discarded.
struct Watched<'a> {
    known: &'a KnownRows,
    unknown: RefCell<Vec<Vec<u8>>>,
}

impl State for Watched<'_> {
    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let known = self.known.0.get(key);
        if known.is_none() {
            self.unknown.borrow_mut().push(key.to_vec());
        }
        known.cloned().flatten()
    }

    fn balance(&self, _: &Address) -> u128 {
        unreachable!("`read` uses no balance")
    }

    fn scan(&self, _: &[u8], _: Option<&[u8]>, _: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        unreachable!("`read` loads no collection whole")
    }
}

fn read(store: &mut Store, address: &Address, name: &str, keys: &[Value]) -> Result<FieldValue> {
    if matches!(address.kind(), Kind::Contract | Kind::Instance) && !store.exists(address)? {
        return Ok(FieldValue::NotCreated);
    }
    let account = store.account(address)?;
    // A contract's arguments have no say in the order or the types of its fields, so their row is not needed.
    let template = store.template(&account.contract.template)?;
    let program = Program::compile(&template.source, template.in_place, None)?;
    let mut place = field_of(&account, &program, name)?;
    for (level, key) in keys.iter().enumerate() {
        let is_last = level + 1 == keys.len();
        match &place.ty {
            Type::Map(ty, _) if !ty.admits(key) => return Err(mismatch(&ty.to_string(), &key.typed_brief())),
            Type::Map(..) | Type::Set => place.enter(key.clone()),
            Type::List if is_last => return item(store, &place, index(key)?),
            Type::String | Type::Bytes if is_last => return piece(store, &place, index(key)?),
            Type::List | Type::String | Type::Bytes => return Err(mismatch("no key after an index", "another")),
            other => return Err(mismatch("a map, set, list or text to apply a key to", &other.to_string())),
        }
    }
    whole(store, &place)
}

fn index(key: &Value) -> Result<u64> {
    let index = key.as_int().and_then(|number| u64::try_from(number.to_u128()?).ok());
    index.ok_or_else(|| mismatch("an index, from 0 and below 2^64", &key.typed_brief()))
}

fn item(store: &mut Store, list: &Place, index: u64) -> Result<FieldValue> {
    let size = store.size(list)?;
    if index >= size {
        return Ok(FieldValue::NoSuchItem { size });
    }
    store.item(list, index).map(FieldValue::Value)
}

fn piece(store: &mut Store, text: &Place, index: u64) -> Result<FieldValue> {
    let size = store.size(text)?.div_ceil(PIECE_BYTES);
    if index >= size {
        return Ok(FieldValue::NoSuchItem { size });
    }
    let first = index * PIECE_CHUNKS;
    let bytes = store.part_of_text(text, first..first + PIECE_CHUNKS)?;
    Ok(FieldValue::Value(Value::Bytes(bytes.into())))
}

fn whole(store: &mut Store, place: &Place) -> Result<FieldValue> {
    let size = store.size(place)?;
    if place.ty.is_collection() {
        return Ok(FieldValue::Collection { size });
    }
    if size > PIECE_BYTES {
        return Ok(FieldValue::LongText { length_bytes: size });
    }
    // This asks for all of a text's chunks at once. `load` would stop at the first that is not known.
    store.part_of_text(place, 0..PIECE_CHUNKS)?;
    store.load(place).map(FieldValue::Value)
}
