//! A network in memory: the validators' own interpreter over one state, with no signatures to make or check.

use std::{
    cell::Cell,
    collections::BTreeMap,
    rc::Rc,
    sync::{Arc, LazyLock},
};

use fastset_protocol::{
    Address, Allocation, Digest, Fees, Genesis, Message, Network, Policy, SecretKey, Submission, Verification,
};
use fastset_setl::{Engine, MemoryState, Outcome, Stage, State};

use crate::backend::{Backend, Letter, Refusal};

/// Fixed, so that every run of a scenario is the same.
pub(crate) const START_MS: u64 = 1_800_000_000_000;
/// The work of a run that reads a few dozen rows.
const ORDINARY_WORK: u64 = 50_000;

static BANK: LazyLock<SecretKey> = LazyLock::new(|| key_of("the bank"));
static VALIDATOR: LazyLock<SecretKey> = LazyLock::new(|| key_of("the validator"));

/// A key that anyone can work out, and so is fit only for play.
pub(crate) fn key_of(name: &str) -> SecretKey {
    SecretKey::from_seed(Digest::of_parts(&[b"fastset scenario ", name.as_bytes()]).0)
}

/// The signed messages of a run, for a real validator to settle.
#[doc(hidden)]
pub struct Transcript {
    pub network: Network,
    pub validator: SecretKey,
    pub submissions: Vec<Submission>,
    /// The state that they lead to.
    pub state: MemoryState,
}

/// A clone is a fork. Forks share the engine and the count of work.
#[derive(Clone)]
pub(crate) struct Memory {
    pub network: Network,
    pub state: MemoryState,
    pub engine: Arc<Engine>,
    nonces: BTreeMap<Address, u64>,
    settled: Vec<Rc<(Message, Letter)>>,
    work: Rc<Cell<u64>>,
    /// What the interpreter counts, in each run, for compiling the template that is in use.
    pub compiling_work: u64,
}

impl Memory {
    pub fn new(policy: Policy) -> Self {
        let mut genesis =
            Genesis::new([VALIDATOR.address()], vec![Allocation { address: BANK.address(), amount: u128::MAX }]);
        genesis.policy = policy;
        let network = Network::new(genesis).expect("one validator and one balance make a genesis");
        let (state, engine) = (MemoryState::at_genesis(&network), Arc::new(Engine::new(&network)));
        Self {
            network,
            state,
            engine,
            nonces: BTreeMap::new(),
            settled: Vec::new(),
            work: Rc::default(),
            compiling_work: 0,
        }
    }

    /// The message that a letter would be, if it were the next in its lane.
    pub fn message(&self, letter: &Letter) -> Message {
        let nonce = self.nonces.get(&letter.lane).copied().unwrap_or(0);
        Message {
            network: self.network.id(),
            account: letter.lane,
            nonce,
            time: letter.time,
            claims: letter.claims.clone(),
        }
    }

    /// Runs a message on any state, and counts the work.
    pub fn run(&self, state: &dyn State, message: &Message, stage: Stage) -> Result<Outcome, fastset_setl::Error> {
        let mut work = 0;
        let outcome = self.engine.run_metered(state, message, stage, &mut work);
        // The interpreter counts as if it compiled its code anew and read each row from a disk. Here a cache and memory
        // serve, so an ordinary run is charged far less. A heavy one is still charged in full.
        let work = work.saturating_sub(self.compiling_work);
        self.charge(work - work.min(ORDINARY_WORK) * 7 / 8);
        outcome
    }

    pub fn charge(&self, work: u64) {
        self.work.set(self.work.get().saturating_add(work));
    }

    pub fn work(&self) -> u64 {
        self.work.get()
    }

    /// Step 3: what the message would do, if validators would vote for it.
    pub fn admit(&self, letter: &Letter) -> Result<Outcome, Refusal> {
        let owner = self.engine.signer(&self.state, &letter.lane)?;
        if owner != letter.sender.address() {
            return Err(Refusal::wrong_sender(letter.lane, owner));
        }
        let outcome = self.run(&self.state, &self.message(letter), Stage::Admit { signers: &letter.signers() })?;
        match outcome.missing.first() {
            Some(missing) => Err(Refusal::awaiting(&missing.signers, missing.quorum, missing.signed)),
            None => Ok(outcome),
        }
    }

    pub fn transcript(self) -> Transcript {
        let sign = |entry: &Rc<(Message, Letter)>| {
            let (message, letter) = &**entry;
            let verifiers = letter.verifiers.iter().map(|key| Verification::sign(&message.id(), key)).collect();
            Submission { verifiers, ..message.clone().sign(&letter.sender) }
        };
        let submissions = self.settled.iter().map(sign).collect();
        Transcript { network: self.network, validator: VALIDATOR.clone(), submissions, state: self.state }
    }
}

impl Backend for Memory {
    fn start_ms(&self) -> u64 {
        START_MS
    }

    fn fees(&self) -> Fees {
        Fees::NONE
    }

    async fn enroll(&mut self, name: &str, balance: u128) -> Result<SecretKey, Refusal> {
        let key = key_of(name);
        if balance > 0 {
            let claims = format!("transfer({}, {balance})", key.address());
            let gift = Letter { lane: BANK.address(), time: START_MS, claims, sender: BANK.clone(), verifiers: vec![] };
            self.settle(&gift).await?;
        }
        Ok(key)
    }

    async fn settle(&mut self, letter: &Letter) -> Result<Vec<Address>, Refusal> {
        let outcome = self.admit(letter)?;
        self.settled.push(Rc::new((self.message(letter), letter.clone())));
        self.state.apply(&outcome);
        *self.nonces.entry(letter.lane).or_default() += 1;
        Ok(outcome.created().collect())
    }

    async fn rehearse(&self, letter: &Letter) -> Result<(), Refusal> {
        self.admit(letter).map(drop)
    }

    async fn query(&self, expression: &str, now_ms: u64) -> Result<String, Refusal> {
        Ok(self.engine.query(&self.state, expression, now_ms)?.to_string())
    }

    fn memory(&self) -> Option<&Memory> {
        Some(self)
    }
}

/// The result of something done in memory, where nothing has to wait.
pub(crate) fn at_once<T>(future: impl Future<Output = T>) -> T {
    futures_util::FutureExt::now_or_never(future).expect("a network in memory never waits")
}
