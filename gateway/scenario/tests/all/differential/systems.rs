//! Random systems of proved contracts that read and call each other, and random messages for them.
//!
//! A system has a *store*, a `parallel` store, and a *relay* that reads and calls the first. Each is grown a block at a
//! time from statements of which many would race, and keeps a block only if it is still proved with it.

use std::collections::BTreeMap;

use fastset_protocol::{Address, Digest, Genesis, Kind, Message, Network, SecretKey};
use fastset_setl::{Engine, Error, MemoryState, Outcome, Stage};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

const USERS: usize = 3;
const BLOCKS_TRIED: usize = 14;
const FIELDS: &str = "n : Int; top : Int; s : Set; m : Address -> Int; sets : Address -> Set;
    deep : Address -> Int -> Set;";

// In a fragment, `$at` stands before a field, `$key` for a key into it, and `$me` for the acting account.
const WRITES: &[&str] = &[
    "v >= 0; n += v;",
    "top max= v;",
    "s.add(a);",
    "v >= 0; m[a] += v;",
    "m[$key] >= 1; m[$key] -= 1;",
    "sets[$key].add(v % 3);",
    "sets[$key].add(v % 3);",
    "sets[$key].remove(v % 3);",
    "deep[$key][v % 3].add(0);",
    "deep[$key][v % 3].add(0);",
    "deep[$key] := {};",
    "n := v;",
    "transfer(a, 1);",
];
const READS: &[&str] = &[
    "$atn >= 0; $atn >= 0; $attop >= 0;",
    "$atn >= 1;",
    "$atn < 3;",
    "a in $ats;",
    "size($ats) >= 1;",
    "$atm[$key] >= 1;",
    "size($atsets[$key]) == 1;",
    "claim($atsets[$key]);",
    "claim($atdeep[$key]);",
    "claim($atm);",
    "admit 0 in $atsets[$key] or 1 in $atsets[$key] or 2 in $atsets[$key]; claim($atsets[$key]);",
    "admit 0 in $atdeep[$key] or 0 in $atdeep[$key][0] or 1 in $atdeep[$key]; claim($atdeep[$key]);",
    "admit $atsets[$key] != {7} and $atdeep != {};",
    "verify($ats, 1);",
    "balanceOf($me) >= 1;",
];
const KEYS: &[&str] = &["$me", "$me.owner", "$me.owner", "$me.owner", "a"];

/// A contract, with the blocks that it has kept.
#[derive(Clone)]
struct Contract {
    address: Address,
    instance_blocks: Vec<String>,
    contract_blocks: Vec<String>,
}

/// An account on which one lane can call these blocks.
#[derive(Clone)]
struct Target {
    address: Address,
    blocks: Vec<String>,
}

pub struct System {
    pub engine: Engine,
    pub state: MemoryState,
    pub dice: ChaCha8Rng,
    network: Network,
    users: Vec<Address>,
    store: Address,
    targets: BTreeMap<Address, Vec<Target>>,
    /// It only keeps created addresses apart, so all lanes share it.
    nonce: u64,
}

impl System {
    pub fn new(seed: u64) -> Self {
        let network = Network::new(Genesis::new([SecretKey::from_seed([1; 32]).address()], Vec::new())).unwrap();
        let users: Vec<_> = (0..USERS as u8).map(|index| Address::new(Kind::User, Digest::of(&[index]).0)).collect();
        let mut system = Self {
            engine: Engine::new(&network),
            state: MemoryState::default(),
            dice: ChaCha8Rng::seed_from_u64(seed),
            network,
            users: users.clone(),
            store: Address::ZERO,
            targets: BTreeMap::new(),
            nonce: 0,
        };
        users.iter().for_each(|user| system.state.set_balance(*user, 30));
        let store = system.grow(users[0], "STORE", |system| system.own_statement());
        system.store = store.address;
        let parallel = system.grow(users[1], "parallel STORE", |system| system.own_statement());
        let relay = system.grow(users[2], "RELAY", |system| system.relay_statement(&store));
        for user in users {
            for contract in [&store, &relay] {
                let instance = system.create(user, format!("instance({})", contract.address));
                system.allow(user, instance, &contract.instance_blocks);
            }
            let lane = system.create(user, format!("instance({})", parallel.address));
            system.allow(lane, lane, &parallel.instance_blocks);
        }
        system
    }

    pub fn lanes(&self) -> Vec<Address> {
        self.targets.keys().copied().collect()
    }

    pub fn message(&self, lane: Address, claims: String) -> Message {
        Message { network: self.network.id(), account: lane, nonce: self.nonce, time: 0, claims }
    }

    /// Step 3 in the present state, with every user's signature, and the work that it charged.
    pub fn admit(&self, message: &Message) -> Result<(Outcome, u64), Error> {
        let mut work = 0;
        let outcome =
            self.engine.run_metered(&self.state, message, Stage::Admit { signers: &self.users }, &mut work)?;
        Ok((outcome, work))
    }

    /// A few statements for a lane, which may well be refused.
    pub fn claims(&mut self, lane: Address) -> String {
        let count = self.dice.random_range(1..4);
        (0..count).map(|_| self.claim(lane)).collect()
    }

    fn claim(&mut self, lane: Address) -> String {
        let payee = *self.lanes().choose(&mut self.dice).unwrap();
        let largest_product = format!("{}", 1u128 << 127) + &format!(" * {}", 1u128 << 127).repeat(31);
        let number = self.pick(&["0", "1", "2", "1", "2", &largest_product]).to_owned();
        let target = self.targets[&lane].choose(&mut self.dice).unwrap();
        let call = format!("{}.{}({number}, {payee});", target.address, target.blocks.choose(&mut self.dice).unwrap());
        match self.dice.random_range(0..8) {
            _ if lane.kind() != Kind::User => call,
            0 => format!("transfer({payee}, {});", self.dice.random_range(0..25)),
            1 => format!("a = {payee}; {}", self.foreign_read().replace("$me", &lane.to_string())),
            2 => format!("apply(({call}));"),
            _ => call,
        }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.dice).unwrap()
    }

    fn own_statement(&mut self) -> String {
        let fragments = if self.dice.random_ratio(3, 5) { WRITES } else { READS };
        self.pick(fragments).replace("$at", "").replace("$key", self.pick(KEYS))
    }

    fn foreign_read(&mut self) -> String {
        self.pick(READS).replace("$at", &format!("{}.", self.store)).replace("$key", self.pick(KEYS))
    }

    fn relay_statement(&mut self, store: &Contract) -> String {
        match (self.dice.random_range(0..3), store.instance_blocks.choose(&mut self.dice)) {
            (0, Some(block)) => format!("{}.{block}(v, a);", store.address),
            (1, _) => self.foreign_read(),
            _ => self.own_statement(),
        }
    }

    fn grow(&mut self, owner: Address, header: &str, mut statement: impl FnMut(&mut Self) -> String) -> Contract {
        let creation = |blocks: &str| format!("T = template({header}: {FIELDS} {blocks}); contract(T)");
        let mut contract = Contract { address: Address::ZERO, instance_blocks: vec![], contract_blocks: vec![] };
        let mut kept = String::new();
        for index in 0..BLOCKS_TRIED {
            let mut body = statement(self);
            if self.dice.random_bool(0.5) {
                let more = statement(self);
                body += &if self.dice.random_bool(0.3) { format!("if (v == 1) {{ {more} }}") } else { more };
            }
            let (kind, me, names) = match self.dice.random_ratio(1, 5) {
                true => ("", "contract", &mut contract.contract_blocks),
                false => ("instance", "instance", &mut contract.instance_blocks),
            };
            let tried = format!("{kept}\n{kind} b{index}(v : Int, a : Address) {{ {} }}", body.replace("$me", me));
            match self.admit(&self.message(owner, creation(&tried))) {
                Ok(_) => {
                    kept = tried;
                    names.push(format!("b{index}"));
                }
                Err(error) => assert_eq!(error.kind, fastset_setl::ErrorKind::Unproved, "{}", error.render("creation")),
            }
        }
        contract.address = self.create(owner, creation(&kept));
        self.allow(owner, contract.address, &contract.contract_blocks);
        contract
    }

    /// Settles a message, and funds the last account that it creates.
    fn create(&mut self, lane: Address, claims: String) -> Address {
        let (outcome, _) = self.admit(&self.message(lane, claims)).unwrap();
        self.state.apply(&outcome);
        self.nonce += 1;
        let created = outcome.created().last().unwrap();
        self.state.set_balance(created, 2);
        created
    }

    fn allow(&mut self, lane: Address, address: Address, blocks: &[String]) {
        if !blocks.is_empty() {
            self.targets.entry(lane).or_default().push(Target { address, blocks: blocks.to_vec() });
        }
    }
}
