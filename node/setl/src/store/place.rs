//! Places: a field, or an entry within it, and the keys of their rows.

use fastset_protocol::{Address, Digest};
use smallvec::SmallVec;

use super::Table;
use crate::{Type, Value, value::encode};

/// A longer `String` or `Bytes` is hashed. Five keys of twice this length still leave a row's key under 1 KiB.
const INLINE_KEY_BYTES: usize = 64;

/// A field of an account, or an entry in it. A set's members are entries of type `Bool`.
#[derive(Clone)]
pub(crate) struct Place {
    pub account: Address,
    /// Its position among the template's fields.
    pub field: usize,
    pub keys: Vec<Value>,
    pub ty: Type,
    /// The keys in the form that rows use, and where each of them ends.
    path: SmallVec<[u8; 96]>,
    ends: SmallVec<[u16; 8]>,
}

impl Place {
    pub fn new(account: Address, field: usize, ty: Type) -> Self {
        Self { account, field, keys: Vec::new(), ty, path: SmallVec::new(), ends: SmallVec::new() }
    }

    /// Goes down to an entry of a map or set.
    pub fn enter(&mut self, key: Value) {
        append_key(&mut self.path, &key);
        self.ends.push(self.path.len() as u16);
        self.keys.push(key);
        self.ty = self.ty.entry_type().cloned().unwrap_or(Type::Bool);
    }

    pub fn entry(&self, key: Value) -> Self {
        let mut entry = self.clone();
        entry.enter(key);
        entry
    }

    fn key_in(&self, table: Table, level: usize, suffix: &[u8]) -> Vec<u8> {
        let end = self.ends[..level.min(self.ends.len())].last().map_or(0, |&end| usize::from(end));
        table.key(&self.account, &[&[self.field as u8, level as u8], &self.path[..end], suffix])
    }

    pub(super) fn key(&self) -> Vec<u8> {
        self.ancestor_key(self.keys.len())
    }

    /// The key of the place that has only the first `level` of the keys.
    pub(super) fn ancestor_key(&self, level: usize) -> Vec<u8> {
        self.key_in(Table::Field, level, &[])
    }

    /// As the level comes before the keys, this is the start of the direct entries' keys and of no others.
    pub(super) fn entries_prefix(&self) -> Vec<u8> {
        self.key_in(Table::Field, self.keys.len() + 1, &[])
    }

    pub(super) fn item_key(&self, index: u64) -> Vec<u8> {
        self.key_in(Table::Field, self.keys.len() + 1, &index.to_be_bytes())
    }

    pub(super) fn chunk_key(&self, index: u64) -> Vec<u8> {
        self.key_in(Table::Chunk, self.keys.len(), &index.to_be_bytes())
    }

    pub(super) fn key_bytes(&self) -> u64 {
        36 + self.path.len() as u64
    }
}

/// For the key of a field's row: the part that names the account and the field, and how many keys lead to the row.
pub(super) fn field_and_level(key: &[u8]) -> Option<(&[u8], u8)> {
    let ([field @ .., level], _) = key.split_first_chunk::<36>()?;
    (field[33] == Table::Field as u8).then_some((field, *level))
}

/// The cursor of a page that goes on after this key of a map.
pub(crate) fn address_cursor(key: &Address) -> Vec<u8> {
    let mut path = SmallVec::new();
    append_key(&mut path, &Value::Address(*key));
    path.to_vec()
}

const _: () = assert!(crate::limits::MEMBERS <= 256, "a field's position is stored in one byte");

/// No key's form starts another's. Those that are not hashed sort as their values do, so pages come in order.
fn append_key(path: &mut SmallVec<[u8; 96]>, key: &Value) {
    let mut put = |tag: u8, bytes: &[u8]| {
        path.push(tag);
        path.extend_from_slice(bytes);
    };
    match key {
        Value::Int(number) if let Some(small) = number.to_i128() => put(0, &(small ^ i128::MIN).to_be_bytes()),
        Value::Bool(flag) => put(1, &[u8::from(*flag)]),
        Value::String(text) if text.len() <= INLINE_KEY_BYTES => put(2, &terminated(text.as_bytes())),
        Value::Bytes(bytes) if bytes.len() <= INLINE_KEY_BYTES => put(3, &terminated(bytes)),
        Value::Address(address) => put(4, &address.to_bytes()),
        _ => put(5, &Digest::of(&encode(key)).0),
    }
}

/// Writes each zero byte as `00 ff`, and ends with `00 00`.
fn terminated(bytes: &[u8]) -> SmallVec<[u8; 96]> {
    let escaped = bytes.iter().flat_map(|&byte| [Some(byte), (byte == 0).then_some(0xff)]).flatten();
    escaped.chain([0, 0]).collect()
}
