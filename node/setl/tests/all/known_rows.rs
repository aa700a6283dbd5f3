//! Reading a field from known rows alone. The JavaScript module's tests make the same reads of the same bytes.

use std::fmt::Write;

use fastset_protocol::{Address, Kind};
use fastset_setl::{Action, FieldValue, Int, KnownRows, Unread, Value};
use serde_json::Value as Json;

use crate::world::World;

const CLAIMS: &str = include_str!("../../../../e2e/fixtures/fields/claims.txt");
const READS: &str = include_str!("../../../../e2e/fixtures/fields/reads.json");
const ACCOUNTS: [&str; 4] = ["template", "contract", "instance", "in_place"];

/// Text whose chunks all differ.
fn lettered(bytes: usize) -> String {
    (0..bytes).map(|offset| char::from(b'a' + (offset / 2048) as u8)).collect()
}

/// One of its characters lies across two chunks.
fn short() -> String {
    lettered(2047) + "é!"
}

fn world() -> World {
    let mut world = World::proved();
    let created: Vec<_> = world.send("ann", CLAIMS).created().collect();
    ACCOUNTS.into_iter().zip(created).for_each(|(name, address)| world.name(name, address));
    world.name("absent", Address::new(Kind::Contract, [9; 32]));
    let exact = const_hex::encode_prefixed(lettered(32 * 1024));
    let contract = world.address("contract");
    world.send("ann", &format!("{contract}.write({:?}, {exact}, {:?})", short(), lettered(17 * 2048 + 5)));
    world
}

/// Gives the reader the rows that it asks for, as a gateway does. The result comes with their keys.
fn read(world: &World, account: &str, field: &str, keys: &[Value]) -> (Result<FieldValue, Unread>, Vec<Vec<u8>>) {
    let mut asked: Vec<Vec<u8>> = Vec::new();
    loop {
        match known(world, &asked).field(&world.address(account), field, keys) {
            Err(Unread::Needs(more)) => asked.extend(more),
            outcome => return (outcome, asked),
        }
        assert!(asked.len() <= KnownRows::MOST_NEEDED);
    }
}

fn known(world: &World, keys: &[Vec<u8>]) -> KnownRows {
    let mut known = KnownRows::default();
    keys.iter().for_each(|key| known.insert(key.clone(), world.state.rows().get(key).cloned()));
    known
}

fn text(json: &Json) -> &str {
    json.as_str().unwrap()
}

fn each<T>(json: &Json, convert: impl Fn(&Json) -> T) -> Vec<T> {
    json.as_array().unwrap().iter().map(convert).collect()
}

fn int(json: &Json) -> Int {
    serde_json::from_value(json.clone()).unwrap()
}

fn address(json: &Json) -> Address {
    text(json).parse().unwrap()
}

/// A value as the JavaScript module writes it.
fn value(json: &Json) -> Value {
    let (tag, inner) = json.as_object().unwrap().iter().next().unwrap();
    match tag.as_str() {
        "int" => int(inner).into(),
        "bool" => inner.as_bool().unwrap().into(),
        "string" => text(inner).into(),
        "bytes" | "address" => text(inner).parse().unwrap(),
        "set" => Value::set(each(inner, value)),
        "list" => Value::list(each(inner, value)),
        "map" => Value::map(each(inner, |entry| (value(&entry["key"]), value(&entry["value"])))),
        _ => Value::Claims(each(inner, action).into()),
    }
}

fn action(json: &Json) -> Action {
    let (tag, inner) = json.as_object().unwrap().iter().next().unwrap();
    match tag.as_str() {
        "transfer" => Action::Transfer { to: address(&inner["to"]), amount: int(&inner["amount"]) },
        "claim" => Action::Claim { values: each(inner, value) },
        "verify" => {
            let signers = each(&inner["signers"], address).into_iter().collect();
            Action::Verify { signers, quorum: int(&inner["quorum"]) }
        }
        _ => {
            let block = text(&inner["block"]).to_owned();
            Action::Call { target: address(&inner["target"]), block, args: each(&inner["args"], value) }
        }
    }
}

/// Nothing, for a read that must be refused.
fn expected(holds: &Json) -> Option<FieldValue> {
    let size = || text(&holds["size"]).parse().unwrap();
    Some(match text(&holds["kind"]) {
        "value" => FieldValue::Value(value(&holds["value"])),
        "collection" => FieldValue::Collection { size: size() },
        "long_text" => FieldValue::LongText { length_bytes: size() },
        "no_such_item" => FieldValue::NoSuchItem { size: size() },
        "not_created" => FieldValue::NotCreated,
        _ => return None,
    })
}

#[test]
fn every_kind_of_place_is_read_and_no_row_can_be_left_out() {
    let world = world();
    for case in serde_json::from_str::<Vec<Json>>(READS).unwrap() {
        let account = text(&case["account"]);
        let field = text(&case["field"]);
        let keys = each(&case["keys"], value);
        let (outcome, asked) = read(&world, account, field, &keys);
        assert_eq!(outcome.clone().ok(), expected(&case["holds"]), "{case}: {outcome:?}");
        for left_out in 0..asked.len() {
            let mut rest = asked.clone();
            let missing = rest.remove(left_out);
            let outcome = known(&world, &rest).field(&world.address(account), field, &keys);
            assert_eq!(outcome, Err(Unread::Needs(vec![missing])), "{case}");
        }
        // A client sends its keys as text.
        let keys = Value::list(keys);
        assert_eq!(keys.to_string().parse(), Ok(keys));
    }
}

#[test]
fn text_is_read_whole_up_to_32_kib_and_in_pieces_beyond() {
    let world = world();
    let found = |field, keys: &[Value]| read(&world, "contract", field, keys).0;
    let bytes = |text: &str| Ok(FieldValue::Value(Value::Bytes(text.as_bytes().into())));
    let long = lettered(17 * 2048 + 5);
    assert_eq!(found("short", &[]), Ok(FieldValue::Value(short().as_str().into())));
    assert_eq!(found("exact", &[]), bytes(&lettered(32 * 1024)));
    assert_eq!(found("long", &[0.into()]), bytes(&long[..32 * 1024]));
    assert_eq!(found("long", &[1.into()]), bytes(&long[32 * 1024..]));
    // An instance's own record would make it the most.
    assert_eq!(read(&world, "contract", "exact", &[]).1.len(), KnownRows::MOST_NEEDED - 1);
}

/// Checkpoints hash these bytes, and every client's checker decodes them. The snapshot must never change.
#[test]
fn the_rows_that_checkpoints_hash_have_known_bytes() {
    let world = world();
    let mut dump = String::new();
    for name in ACCOUNTS {
        writeln!(dump, "{name} = {}", world.address(name)).unwrap();
    }
    for (key, row) in world.state.rows() {
        let run = |run: &[u8]| match run.len() {
            ..100 => const_hex::encode(run),
            length => format!("({:02x}*{length})", run[0]),
        };
        let row: String = row.chunk_by(|one, other| one == other).map(run).collect();
        writeln!(dump, "{} {row}", const_hex::encode(key)).unwrap();
    }
    insta::assert_snapshot!("rows", dump);
}

/// A checker derives these keys by itself, so they can never change either. A row that exists is named by its place in
/// the other snapshot, from 0.
#[test]
fn each_read_needs_rows_of_known_keys() {
    let world = world();
    let mut dump = String::new();
    let mut note = |label: &str, account: &str, field: &str, keys: &[Value]| {
        let name = |key: &Vec<u8>| match world.state.rows().keys().position(|stored| stored == key) {
            Some(place) => format!("#{place}"),
            None => const_hex::encode(key),
        };
        let asked: Vec<_> = read(&world, account, field, keys).1.iter().map(name).collect();
        writeln!(dump, "read {label} = [{}]", asked.join(" ")).unwrap();
    };
    for (number, case) in serde_json::from_str::<Vec<Json>>(READS).unwrap().iter().enumerate() {
        note(&number.to_string(), text(&case["account"]), text(&case["field"]), &each(&case["keys"], value));
    }
    note("short", "contract", "short", &[]);
    note("exact", "contract", "exact", &[]);
    note("long/0", "contract", "long", &[0.into()]);
    note("long/1", "contract", "long", &[1.into()]);
    insta::assert_snapshot!("reads", dump);
}
