//! A network in memory whose accounts go by name.

use std::collections::BTreeMap;

use fastset_protocol::{Address, Digest, Fees, Genesis, Kind, Message, Network, Policy, SecretKey};
use fastset_setl::{Engine, Error, ErrorKind, MemoryState, Outcome, Stage, Value, substitute};

pub const TOKEN: &str = "COIN[ISSUE]:
    balance : Address -> Int;
    constructor { balance[contract.owner] := ISSUE; }
    instance send(to, amount) {
        amount > 0;
        balance[instance.owner] >= amount;
        balance[instance.owner] -= amount;
        balance[to] += amount;
    }";

pub struct World {
    pub network: Network,
    pub engine: Engine,
    pub state: MemoryState,
    pub time: u64,
    names: BTreeMap<String, Address>,
    nonces: BTreeMap<Address, u64>,
}

impl World {
    /// Ann, Ben, Cat and Dan hold 100 each.
    pub fn with(policy: Policy, fees: Fees) -> Self {
        let mut genesis = Genesis::new([SecretKey::from_seed([1; 32]).address()], Vec::new());
        (genesis.policy, genesis.fees) = (policy, fees);
        let network = Network::new(genesis).unwrap();
        let user = |name: &str| (name.to_owned(), Address::new(Kind::User, Digest::of(name.as_bytes()).0));
        let names = BTreeMap::from(["ann", "ben", "cat", "dan"].map(user));
        let mut state = MemoryState::default();
        names.values().for_each(|address| state.set_balance(*address, 100));
        Self { engine: Engine::new(&network), network, state, time: 1_000, names, nonces: BTreeMap::new() }
    }

    pub fn proved() -> Self {
        Self::with(Policy::Proved, Fees::NONE)
    }

    pub fn any() -> Self {
        Self::with(Policy::Any, Fees::NONE)
    }

    pub fn address(&self, name: &str) -> Address {
        self.names[name]
    }

    pub fn name(&mut self, name: &str, address: Address) {
        self.names.insert(name.to_owned(), address);
    }

    pub fn resolve(&self, text: &str) -> String {
        substitute(text, |name| self.names.get(name).copied().map(Value::Address))
    }

    pub fn message(&self, lane: &str, text: &str) -> Message {
        let account = self.address(lane);
        let nonce = self.nonces.get(&account).copied().unwrap_or(0);
        Message { network: self.network.id(), account, nonce, time: self.time, claims: self.resolve(text) }
    }

    /// Step 3, signed by the lane's owner and by `verifiers`.
    pub fn admit(&self, lane: &str, text: &str, verifiers: &[&str]) -> Result<Outcome, Error> {
        let sender = self.engine.signer(&self.state, &self.address(lane))?;
        let signers: Vec<_> = verifiers.iter().map(|name| self.address(name)).chain([sender]).collect();
        self.engine.run(&self.state, &self.message(lane, text), Stage::Admit { signers: &signers })
    }

    /// Settles a valid message. Step 7, with a cold cache, must do just what step 3 foresaw.
    #[track_caller]
    pub fn send(&mut self, lane: &str, text: &str) -> Outcome {
        let outcome = self.admit(lane, text, &[]).unwrap_or_else(|error| panic!("{}", error.render("message")));
        assert_eq!(outcome.missing, []);
        let settled = Engine::new(&self.network).run(&self.state, &self.message(lane, text), Stage::Settle).unwrap();
        assert_eq!((&settled.writes, &settled.balances), (&outcome.writes, &outcome.balances));
        assert_eq!(settled.effects, outcome.effects);
        self.state.apply(&outcome);
        *self.nonces.entry(self.address(lane)).or_default() += 1;
        outcome
    }

    /// Settles a message, and names the last thing that it creates.
    #[track_caller]
    pub fn create(&mut self, name: &str, lane: &str, text: &str) {
        let created = self.send(lane, text).created().last().unwrap();
        self.name(name, created);
    }

    #[track_caller]
    pub fn deploy(&mut self, name: &str, lane: &str, source: &str, arguments: &str) {
        self.create(name, lane, &format!("T = template({source}); contract(T[{arguments}])"));
    }

    #[track_caller]
    pub fn refuse(&self, kind: ErrorKind, lane: &str, text: &str) -> Error {
        let error = self.admit(lane, text, &[]).err().unwrap_or_else(|| panic!("accepted: {text}"));
        assert_eq!(error.kind, kind, "{}", error.render("message"));
        error
    }

    pub fn query(&self, expression: &str) -> Result<Value, Error> {
        self.engine.query(&self.state, &self.resolve(expression), self.time)
    }

    #[track_caller]
    pub fn holds(&self, expression: &str) {
        assert_eq!(self.query(expression), Ok(Value::Bool(true)), "{expression}");
    }

    /// The work that a message takes at step 3, on this engine.
    pub fn work(&self, engine: &Engine, lane: &str, text: &str) -> u64 {
        let mut work = 0;
        engine.run_metered(&self.state, &self.message(lane, text), Stage::Endorsed, &mut work).unwrap();
        work
    }
}
