//! The rows that fields are kept in.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
};

use fastset_protocol::Address;
use fastset_setl::{Content, Engine, MemoryState, Stage, State, Value};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::world::{TOKEN, World};

const SHELF: &str = "contract(
    counts : String -> Int -> Int; groups : Int -> Set; log : List; text : String;
    count(a, b, n) { counts[a][b] += n; }
    join(k, x) { groups[k].add(x); }
    leave(k, x) { groups[k].remove(x); }
    disband(k) { groups[k] := {}; }
    note(x) { log.next(x); }
    write(s) { text += s; }
    reset(c, g, l, t) { counts := c; groups := g; log := l; text := t; }
)";

fn shelf() -> World {
    let mut world = World::proved();
    world.create("shelf", "ann", SHELF);
    world
}

#[derive(Default)]
struct Model {
    counts: BTreeMap<String, BTreeMap<i32, i32>>,
    groups: BTreeMap<i32, BTreeSet<Value>>,
    log: Vec<Value>,
    text: String,
}

impl Model {
    /// Makes a random change, and gives the call that makes it.
    fn step(&mut self, dice: &mut ChaCha8Rng) -> String {
        let name = ["", "a", "a\0", &"long".repeat(300)][dice.random_range(0..4)].to_owned();
        let (key, amount, word) = (dice.random_range(-1..2), dice.random_range(-1..2), Value::from(&*name));
        let member = [word.clone(), Value::from(0), Value::list([key.into()])][dice.random_range(0..3)].clone();
        match dice.random_range(0..12) {
            0..4 => {
                *self.counts.entry(name).or_default().entry(key).or_default() += amount;
                format!("shelf.count({word}, {key}, {amount})")
            }
            4..7 => {
                self.groups.entry(key).or_default().insert(member.clone());
                format!("shelf.join({key}, {member})")
            }
            7..9 => {
                self.groups.entry(key).or_default().remove(&member);
                format!("shelf.leave({key}, {member})")
            }
            9 => {
                self.groups.remove(&key);
                format!("shelf.disband({key})")
            }
            10 => {
                self.log.push(member.clone());
                format!("shelf.note({member})")
            }
            _ => {
                let more = "é".repeat(dice.random_range(0..900)) + "x";
                self.text += &more;
                format!("shelf.write(\"{more}\")")
            }
        }
    }

    fn values(&self) -> String {
        let inner = |entries: &BTreeMap<i32, i32>| Value::map(entries.iter().map(|(k, n)| ((*k).into(), (*n).into())));
        let counts = Value::map(self.counts.iter().map(|(name, entries)| (name.as_str().into(), inner(entries))));
        let groups = Value::map(self.groups.iter().map(|(key, set)| ((*key).into(), Value::set(set.clone()))));
        format!("{counts}, {groups}, {}, {}", Value::list(self.log.clone()), Value::from(&*self.text))
    }
}

#[test]
fn rows_follow_from_the_contents_and_not_from_their_history() {
    for seed in 0..8 {
        let (mut world, mut model, mut dice) = (shelf(), Model::default(), ChaCha8Rng::seed_from_u64(seed));
        for _ in 0..8 {
            let calls: Vec<_> = (0..8).map(|_| model.step(&mut dice)).collect();
            let same = format!("[shelf.counts, shelf.groups, shelf.log, shelf.text] == [{}]", model.values());
            world.send("ann", &format!("{}; {same}", calls.join("; ")));
            world.holds(&same);
        }
        let mut fresh = shelf();
        fresh.send("ann", &format!("shelf.reset({})", model.values()));
        assert_eq!(world.state, fresh.state, "seed {seed}");
        assert!(world.state.rows().keys().all(|key| key.len() < 1024 && Address::from_bytes(&key[..33]).is_ok()));
        world.send("ann", r#"shelf.reset({}, empty, nil, "")"#);
        assert_eq!(world.state, shelf().state, "seed {seed}");
    }
}

/// Records what a run asks of its host.
struct Watched<'a> {
    state: &'a MemoryState,
    keys: RefCell<Vec<Vec<u8>>>,
    scans: RefCell<usize>,
}

impl<'a> Watched<'a> {
    fn new(state: &'a MemoryState) -> Self {
        Self { state, keys: RefCell::default(), scans: RefCell::default() }
    }
}

impl State for Watched<'_> {
    fn balance(&self, account: &Address) -> u128 {
        self.state.balance(account)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.keys.borrow_mut().push(key.to_vec());
        self.state.get(key)
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        *self.scans.borrow_mut() += 1;
        self.state.scan(prefix, after, limit)
    }
}

fn filled(entries: usize) -> World {
    let mut world = shelf();
    let numbers = (1..=entries).map(|number| number.to_string()).collect::<Vec<_>>();
    let (list, map, text) = (numbers.join(", "), numbers.join(" -> 1, "), "x".repeat(entries * 64));
    world.send(
        "ann",
        &format!(r#"shelf.reset({{"a" -> {{{map} -> 1}}}}, {{1 -> {{{list}, ben}}}}, [{list}], "{text}")"#),
    );
    world
}

#[test]
fn touching_an_entry_costs_the_same_however_many_there_are() {
    let text = r#"shelf.count("a", 0, 1); shelf.count("a", 1, -1); shelf.join(1, 0); shelf.leave(1, 2); shelf.note(0);
        shelf.write("x"); 3 in shelf.groups[1]; shelf.log.last == 0; shelf.log[2] == 3; size(shelf.counts["a"]) > 0"#;
    let cost = |world: World| {
        let (watched, mut work) = (Watched::new(&world.state), 0);
        let outcome = world.engine.run_metered(&watched, &world.message("ann", text), Stage::Settle, &mut work);
        assert_eq!(*watched.scans.borrow(), 0);
        let reads = watched.keys.borrow().len();
        (reads, outcome.unwrap().writes.len(), work / 100)
    };
    assert_eq!(cost(filled(10)), cost(filled(1_500)));
}

#[test]
fn verify_looks_its_signers_up_in_a_stored_set() {
    let world = filled(500);
    let (watched, signers) = (Watched::new(&world.state), ["ann", "ben"].map(|name| world.address(name)));
    let message = world.message("ann", "verify(shelf.groups[1], 1)");
    assert_eq!(world.engine.run(&watched, &message, Stage::Admit { signers: &signers }).unwrap().missing, []);
    assert_eq!(*watched.scans.borrow(), 0);
    assert_eq!(world.admit("ann", "verify(shelf.groups[1], 1)", &[]).unwrap().missing[0].signers, [signers[1]]);
}

#[test]
fn a_failed_run_reads_a_key_that_the_message_it_waits_for_writes() {
    let mut world = filled(3);
    let waits = |world: &mut World, waiting: &str, awaited: &str| {
        let (before, message) = (world.state.clone(), world.message("ben", waiting));
        let written = world.send("ann", awaited).writes;
        // The cache is warm by now, and must not stand in for the state.
        assert!(world.engine.run(&world.state, &message, Stage::Settle).is_ok());
        let watched = Watched::new(&before);
        assert!(world.engine.run(&watched, &message, Stage::Settle).is_err());
        assert!(written.iter().any(|(key, _)| watched.keys.borrow().contains(key)), "{waiting}");
    };
    waits(&mut world, "shelf.groups[1] == {1, 2, 4, ben}", "shelf.leave(1, 3); shelf.join(1, 4)");
    waits(&mut world, "isSettled(ann, claim(1))", "claim(1)");
    let unborn = world.admit("ann", "contract(instance f() { })", &[]).unwrap().created().next().unwrap();
    waits(&mut world, &format!("{unborn}.f()"), "contract(instance f() { })");
}

#[test]
fn work_does_not_depend_on_the_cache() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    let creation = "T = template(A[C]: f() { C.balance[contract] >= 0 }); c = contract(T[coin]); c.f()";
    for text in ["coin.send(ben, 1); coin.balance[ann] >= 1", creation] {
        let engine = Engine::new(&world.network);
        let cold = world.work(&engine, "ann", text);
        assert_eq!([world.work(&engine, "ann", text), world.work(&world.engine, "ann", text)], [cold; 2]);
    }
}

#[test]
fn pages_list_every_entry_once_and_in_order() {
    let mut world = filled(100);
    world.send("ann", r#"shelf.count("a", -7, 3); shelf.count("b", 0, 1)"#);
    let shelf = world.address("shelf");
    let all = |field: &str, keys: &[Value]| {
        let (mut entries, mut after) = (Vec::new(), None);
        loop {
            let page = world.engine.field_page(&world.state, &shelf, field, keys, after.as_deref(), 25).unwrap();
            assert!((1..=25).contains(&page.entries.len()));
            entries.extend(page.entries.into_iter().map(|entry| (entry.key, entry.content)));
            let Some(next) = page.next else { return entries };
            after = Some(next);
        }
    };
    let entry = |key: i32, value: i32| (Value::from(key), Content::Value(value.into()));
    let sizes = [("a".into(), Content::Collection { size: 101 }), ("b".into(), Content::Collection { size: 1 })];
    assert_eq!(all("counts", &[]), sizes);
    assert!(
        all("counts", &["a".into()]).into_iter().eq([entry(-7, 3)].into_iter().chain((1..=100).map(|n| entry(n, 1))))
    );
    assert!(all("log", &[]).into_iter().eq((0..100).map(|index| entry(index, index + 1))));
    assert_eq!(all("groups", &[1.into()]).len(), 101);
    assert!(world.engine.field_page(&world.state, &shelf, "text", &[], None, 1).is_err());
    assert!(world.engine.field(&world.state, &shelf, "counts", &[1.into()]).is_err());
}

/// If this changes, stores that exist can no longer be read.
#[test]
fn the_stored_format_is_stable() {
    let mut world = World::proved();
    let text = r#"T = template(A[N]: m : String -> Int; s : Set; l : List; t : Bytes;
        instance f() { claim(N) } g() { m["k"] -= N; s.add([1]); l.next(transfer(ben, 1)); t += 0xff; });
        c = contract(T[340282366920938463463374607431768211456]); i = instance(c); i.f(); c.g(); transfer(ben, 1)"#;
    let (effects, mut dump) = (world.send("ann", text).effects, String::new());
    for (key, row) in world.state.rows() {
        writeln!(dump, "{} {}", const_hex::encode(key), const_hex::encode(row)).unwrap();
    }
    for effect in effects {
        writeln!(dump, "{}", const_hex::encode(postcard::to_stdvec(&effect).unwrap())).unwrap();
    }
    insta::assert_snapshot!(dump);
}
