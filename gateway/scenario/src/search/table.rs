//! Runs moves on states, and remembers each result by the values that the run read.
//!
//! The interpreter is deterministic, so a move does the same in all states that agree on what it reads. Most pairs of
//! moves are thus judged by look-ups alone. Balances, rows and their contents are numbered to make those cheap.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use fastset_protocol::{Address, Message};
use fastset_setl::{Outcome, Stage, State};
use foldhash::HashMap;

use crate::memory::Memory;

/// The work that a look-up counts for, and that a run counts for beyond the interpreter's own.
pub(super) const LOOKUP_WORK: u64 = 60;
const RUN_WORK: u64 = 2000;
/// The work that a byte counts for when it is kept, so that the budget bounds memory too.
pub(super) const KEPT_BYTE_WORK: u64 = 8;

/// For each place, the number of its content. Zero, and any place beyond the end, means "as on the stage".
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Snapshot(Vec<u32>);

impl Snapshot {
    fn at(&self, place: u32) -> u32 {
        self.0.get(place as usize).copied().unwrap_or(0)
    }

    pub fn after(&self, trial: &Trial) -> Self {
        let mut contents = self.0.clone();
        for &(place, content) in &trial.writes {
            contents.resize(contents.len().max(place as usize + 1), 0);
            contents[place as usize] = content;
        }
        contents.truncate(contents.iter().rposition(|&content| content != 0).map_or(0, |last| last + 1));
        Self(contents)
    }
}

/// What a move does in some states.
#[derive(Default)]
pub(super) struct Trial {
    /// Why it is invalid.
    pub refusal: Option<String>,
    writes: Vec<(u32, u32)>,
    /// Bit sets of the places read or written, and of those written. Places may share a bit.
    touched: u128,
    written: u128,
}

impl Trial {
    /// Two moves cannot race unless one writes where the other reads or writes.
    pub fn may_disturb(&self, other: &Self) -> bool {
        (self.written & other.touched) | (other.written & self.touched) != 0
    }

    /// Roughly how many places it touched, from 1.
    pub fn reach(&self) -> u32 {
        1 + self.touched.count_ones()
    }

    pub fn changes_anything(&self) -> bool {
        self.written != 0
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Content {
    Balance(u128),
    Row(Option<Rc<[u8]>>),
}

/// A message, with all that is known of it at one step of the protocol.
pub(super) struct Memo {
    message: Message,
    /// Those who sign, at step 3. There are none at step 7.
    signers: Option<Vec<Address>>,
    /// The account that it creates. Its nonce is fixed, so it can run only while that does not exist.
    creates: Option<Address>,
    shapes: Vec<Shape>,
}

/// The results of the runs that read these places, by what they found there.
struct Shape {
    places: Vec<u32>,
    trials: HashMap<Vec<u32>, Rc<Trial>>,
}

impl Memo {
    pub fn new(message: Message, signers: Option<Vec<Address>>, creates: Option<Address>) -> Self {
        Self { message, signers, creates, shapes: Vec::new() }
    }
}

#[derive(Default)]
struct Places {
    balances: HashMap<Address, u32>,
    rows: BTreeMap<Vec<u8>, u32>,
}

impl Places {
    fn next(&self) -> u32 {
        (self.balances.len() + self.rows.len()) as u32
    }

    fn of_balance(&mut self, account: &Address) -> u32 {
        let next = self.next();
        *self.balances.entry(*account).or_insert(next)
    }

    fn of_row(&mut self, key: &[u8]) -> u32 {
        let next = self.next();
        self.rows.get(key).copied().unwrap_or_else(|| *self.rows.entry(key.to_vec()).or_insert(next))
    }
}

pub(super) struct Table<'a> {
    memory: &'a Memory,
    places: RefCell<Places>,
    /// The content with number n is at n - 1.
    contents: Vec<Content>,
    numbers: HashMap<Content, u32>,
    scratch: Vec<u32>,
    pub runs: u64,
}

impl<'a> Table<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        let (places, numbers) = Default::default();
        Self { memory, places, contents: Vec::new(), numbers, scratch: Vec::new(), runs: 0 }
    }

    pub fn trial(&mut self, state: &Snapshot, memo: &mut Memo) -> Rc<Trial> {
        self.memory.charge(LOOKUP_WORK + state.0.len() as u64);
        for shape in &memo.shapes {
            self.memory.charge(LOOKUP_WORK / 2 + shape.places.len() as u64);
            self.scratch.clear();
            self.scratch.extend(shape.places.iter().map(|&place| state.at(place)));
            if let Some(trial) = shape.trials.get(&self.scratch) {
                return trial.clone();
            }
        }
        let (places, trial) = self.run(state, memo);
        let (found, trial) = (places.iter().map(|&place| state.at(place)).collect(), Rc::new(trial));
        let known = memo.shapes.iter().position(|shape| shape.places == places);
        let index = known.unwrap_or_else(|| {
            memo.shapes.push(Shape { places, trials: HashMap::default() });
            memo.shapes.len() - 1
        });
        memo.shapes[index].trials.insert(found, trial.clone());
        trial
    }

    fn run(&mut self, state: &Snapshot, memo: &Memo) -> (Vec<u32>, Trial) {
        self.runs += 1;
        self.memory.charge(RUN_WORK);
        let view = View { table: self, state, reads: RefCell::default() };
        let birth = memo.creates.map(birth_key);
        let stage = memo.signers.as_ref().map_or(Stage::Settle, |signers| Stage::Admit { signers });
        let outcome = match birth.as_ref().and_then(|key| view.get(key)) {
            Some(_) => Err("the instance exists already".to_owned()),
            None => self.memory.run(&view, &memo.message, stage).map_err(|error| error.message),
        };
        let mut reads = view.reads.into_inner();
        reads.sort_unstable();
        reads.dedup();
        let mut trial = Trial::default();
        match outcome {
            Ok(mut outcome) if outcome.missing.is_empty() => {
                outcome.writes.extend(birth.map(|key| (key, Some(Vec::new()))));
                trial.writes = self.number_writes(outcome);
            }
            Ok(_) => trial.refusal = Some("nobody in the search can give the signatures that it needs".to_owned()),
            Err(why) => trial.refusal = Some(why),
        }
        let bit = |place: &u32| 1u128 << (place % u128::BITS);
        trial.written = trial.writes.iter().fold(0, |bits, (place, _)| bits | bit(place));
        trial.touched = reads.iter().fold(trial.written, |bits, place| bits | bit(place));
        (reads, trial)
    }

    fn number_writes(&mut self, outcome: Outcome) -> Vec<(u32, u32)> {
        let base = &self.memory.state;
        let mut writes = Vec::new();
        for (account, amount) in outcome.balances {
            let number = if base.balance(&account) == amount { 0 } else { self.number(Content::Balance(amount)) };
            writes.push((self.places.get_mut().of_balance(&account), number));
        }
        for (key, row) in outcome.writes {
            self.memory.charge(KEPT_BYTE_WORK * row.as_ref().map_or(0, Vec::len) as u64);
            let is_base = base.rows().get(&key) == row.as_ref();
            let number = if is_base { 0 } else { self.number(Content::Row(row.map(Rc::from))) };
            writes.push((self.places.get_mut().of_row(&key), number));
        }
        writes
    }

    fn number(&mut self, content: Content) -> u32 {
        *self.numbers.entry(content).or_insert_with_key(|content| {
            self.contents.push(content.clone());
            self.contents.len() as u32
        })
    }
}

/// A row of the search's own, which says that an account was created. No account's key starts with this byte.
fn birth_key(account: Address) -> Vec<u8> {
    [&[u8::MAX][..], &account.to_bytes()].concat()
}

/// A snapshot as the interpreter sees it. It notes what is read.
struct View<'a> {
    table: &'a Table<'a>,
    state: &'a Snapshot,
    reads: RefCell<Vec<u32>>,
}

impl View<'_> {
    fn changed(&self, place: u32) -> Option<&Content> {
        self.table.contents.get((self.state.at(place) as usize).checked_sub(1)?)
    }

    fn read(&self, place: u32) -> Option<&Content> {
        self.reads.borrow_mut().push(place);
        self.changed(place)
    }
}

impl State for View<'_> {
    fn balance(&self, account: &Address) -> u128 {
        match self.read(self.table.places.borrow_mut().of_balance(account)) {
            Some(Content::Balance(amount)) => *amount,
            _ => self.table.memory.state.balance(account),
        }
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        match self.read(self.table.places.borrow_mut().of_row(key)) {
            Some(Content::Row(row)) => row.as_deref().map(<[u8]>::to_vec),
            _ => self.table.memory.state.get(key),
        }
    }

    /// It notes no reads, as the interpreter also gets the collection's counter and each row that it finds.
    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut rows: BTreeMap<_, _> = self.table.memory.state.scan(prefix, after, usize::MAX).into_iter().collect();
        let places = self.table.places.borrow();
        for (key, &place) in places.rows.range(prefix.to_vec()..).take_while(|(key, _)| key.starts_with(prefix)) {
            self.table.memory.charge(LOOKUP_WORK);
            match self.changed(place).filter(|_| after.is_none_or(|after| key.as_slice() > after)) {
                Some(Content::Row(Some(row))) => drop(rows.insert(key.clone(), row.to_vec())),
                Some(_) => drop(rows.remove(key)),
                None => {}
            }
        }
        rows.into_iter().take(limit).collect()
    }
}
