//! What owners ask for: payments, and calls of the example contracts.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use fastset_protocol::{Address, Digest, Kind, Message, Verification};
use fastset_setl::{Effect, Outcome, Stage};
use fastset_validator::{Entry, Place, Proposal, StoreError};

use crate::{
    Sight,
    owner::Owner,
    tally::{at, brief},
    world::{Event, World},
};

/// Every payment is a whole number of these.
pub(crate) const UNIT: u128 = 1_000_000_000;
/// Less than a unit, so that nothing but fees can spend it. An owner can always pay a fee, even where states differ.
pub(crate) const RESERVE: u128 = UNIT / 2;
/// How many calls an owner tries on a gateway's state before it makes a payment instead.
const TRIES: usize = 4;
const MOST_PARALLEL_LANES: usize = 2;

/// A contract, and the calls to make of it. [`World::fill`] explains the words that start with `$`.
pub(crate) struct App {
    name: &'static str,
    source: &'static str,
    arguments: &'static str,
    calls: &'static [&'static str],
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

macro_rules! app {
    ($name:literal, $file:literal, $arguments:literal, $calls:expr) => {
        App {
            name: $name,
            source: include_str!(concat!("../../../examples/", $file)),
            arguments: $arguments,
            calls: &$calls,
        }
    };
}

const TOKEN: App =
    app!("TOKEN", "token.setl", "[\"Acorn\", 6]", ["$it.send($any, $few)", "$it.send($any, 3)", "$it.burn(1)"]);

pub(crate) const APPS: [App; 12] = [
    TOKEN,
    app!(
        "TIP_JAR",
        "kudos.setl",
        "[$b]",
        ["i = instance($it); transfer(i, $unit); i.tip($unit)", "$it.celebrate($unit)"]
    ),
    app!(
        "BALLOT",
        "vote.setl",
        "[\"Where?\", {\"park\", \"pier\"}, 2]",
        ["i = instance($it); i.cast(\"park\")", "i = instance($it); i.cast(\"pier\")", "$it.declare(\"park\")"]
    ),
    app!(
        "ESCROW_DEAL",
        "escrow.setl",
        "[$a, $b, $unit]",
        ["i = instance($it); transfer(i, $unit); i.fund()", "$it.pay_seller()", "$it.repay_buyer()"]
    ),
    app!(
        "ARBITRATED_AUCTION",
        "auction.setl",
        "[item, $c, 2000]",
        ["i = instance($it); transfer(i, $unit); i.raise($unit)", "$it.sell($any, $unit)", "$it.refund($any, $unit)"]
    ),
    app!("TWO_OF_THREE", "multisig_static.setl", "[$a, $b, $c]", ["transfer($it, $unit)", "$it.pay($any, $unit)"]),
    app!(
        "BOARD",
        "multisig_dynamic.setl",
        "[{$a, $b, $c}, 2]",
        [
            "i = instance($it); transfer(i, $unit); i.spend(transfer($any, $unit))",
            "$it.dismiss($any)",
            "$it.appoint($any)"
        ]
    ),
    app!("SIDE_ACCOUNT", "side_account.setl", "[$c]", ["transfer($it, $unit)", "$it.execute(transfer($any, $unit))"]),
    app!("QUEUE", "sequencer.setl", "", ["$it.join()", "$it.serve($any)"]),
    app!("EARLY_BIRD", "first_to_register.setl", "[0]", ["$it.register()", "$it.name_winner($any)"]),
    app!(
        "CHESS_GAME",
        "chess.setl",
        "[$a, $b, $c]",
        ["i = instance($it); i.play_white(\"e4\")", "i = instance($it); i.play_black(\"e5\")"]
    ),
    app!("CHECKED_RUNS", "verified_computation.setl", "[$a, {$b, $c}, 2]", ["i = instance($it); transfer(i, 1000000)"]),
];

/// Unproved code. A payment beside a racing call makes the balances differ too.
pub(crate) const RACES: [App; 2] = [
    app!("LAST_SEAT", "races/last_seat.setl", "[1]", ["$it.book()", "$it.book(); transfer($any, $unit)"]),
    app!(
        "HIGHEST_BID",
        "races/highest_bid.setl",
        "",
        ["$it.offer($few)", "$it.leader == $any; $it.offer(9)", "balanceOf($me) == $balance; transfer($any, $units)"]
    ),
];

/// What an instance of the one `parallel` template sends in its own lane.
const PARALLEL_CALL: &str = "$me.report(\"mul\", [$any, $few], 6, skip, 42)";
/// These are valid in every state, at any time, and need no verifier.
const PLAIN: &str = "claim($number)";
const PARALLEL_PLAIN: &str = "$me.withdraw(0) // $number";

#[derive(Default)]
pub(crate) struct Workload {
    /// The latest contract of each template's name.
    contracts: BTreeMap<String, Address>,
    learnt: BTreeSet<Digest>,
    /// Messages that one validator may vote for, and another then refuse for good.
    pub perishable: BTreeSet<Digest>,
}

impl World {
    /// Notes the contracts and lanes that a settled message has created.
    pub(crate) fn learn(&mut self, entry: &Entry) {
        if entry.skipped || !self.workload.learnt.insert(entry.id) {
            return;
        }
        self.tally.saw_if(entry.message.account.kind() == Kind::Instance, Sight::ParallelLane);
        self.tally.saw_if(!entry.verifiers.is_empty(), Sight::Cosigned);
        for effect in &entry.effects {
            match effect {
                Effect::Fee { .. } => self.tally.saw(Sight::Fee),
                Effect::Called { .. } => self.tally.saw(Sight::ContractCall),
                Effect::Created { address, name: Some(name), .. } if address.kind() == Kind::Contract => {
                    self.workload.contracts.insert(name.clone(), *address);
                }
                Effect::Created { address, owner, parallel: true, .. } if address.kind() == Kind::Instance => {
                    self.open_lane(*address, owner);
                }
                _ => {}
            }
        }
    }

    fn open_lane(&mut self, lane: Address, owner: &Address) {
        let has_room = !self.is_healed && self.owners.len() < self.plan.owners + MOST_PARALLEL_LANES;
        if let Some(key) = self.owners.iter().find(|one| has_room && one.lane == *owner).map(|one| one.key.clone()) {
            self.owners.push(Owner::new(lane, key, &self.plan, &mut self.dice));
            self.within(self.plan.think_ms, Event::Wake(self.owners.len() - 1));
        }
    }

    /// Signs a new message that is valid by this gateway's state, or else a plain one.
    pub(crate) fn compose(&mut self, owner: usize, place: Place, gateway: usize) -> Result<Arc<Proposal>, StoreError> {
        let Some(replica) = self.gateways[gateway].core.as_ref().map(|core| core.replica()) else {
            return Ok(self.compose_plain(owner, place));
        };
        let (ledger, engine, signers) =
            (replica.ledger(), replica.engine().clone(), [self.owners[owner].key.address()]);
        let account = ledger.account(&place.0)?;
        for attempt in (0..=TRIES).filter(|_| account.nonce == place.1) {
            let (pattern, app) = self.choose(place.0, attempt == TRIES);
            let message = self.draft(place, &pattern, app, account.balance);
            if let Ok(outcome) =
                ledger.with_state(|state| engine.run(state, &message, Stage::Admit { signers: &signers }))?
            {
                let is_perishable =
                    outcome.reads_time || self.plan.has_races || app.is_some_and(|app| app.source.contains("admit "));
                self.workload.perishable.extend(is_perishable.then(|| message.id()));
                return Ok(self.sign(owner, message, &outcome));
            }
        }
        Ok(self.compose_plain(owner, place))
    }

    pub(crate) fn compose_plain(&mut self, owner: usize, place: Place) -> Arc<Proposal> {
        let message = self.draft(place, if place.0.kind() == Kind::Instance { PARALLEL_PLAIN } else { PLAIN }, None, 0);
        self.sign(owner, message, &Outcome::default())
    }

    fn choose(&mut self, lane: Address, must_pay: bool) -> (String, Option<&'static App>) {
        if lane.kind() == Kind::Instance {
            return (PARALLEL_CALL.into(), None);
        }
        let Some(app) = self.dice.pick(self.plan.apps.iter().copied()).filter(|_| !must_pay && self.dice.chance(70))
        else {
            return (
                self.dice
                    .one_of(&[
                        "transfer($any, $units)",
                        "transfer($any, $units)",
                        "transfer($any, $unit); transfer($any, $unit)",
                    ])
                    .into(),
                None,
            );
        };
        let App { name, source, arguments, calls } = app;
        if self.workload.contracts.contains_key(*name) && self.dice.chance(if self.plan.has_races { 90 } else { 98 }) {
            return (self.dice.one_of(calls).into(), Some(app));
        }
        let item = arguments
            .contains("item")
            .then(|| format!("I = template({}); item = contract(I[\"Lot\", 1]); ", TOKEN.source));
        (format!("{}T = template({source}); contract(T{arguments})", item.unwrap_or_default()), Some(app))
    }

    fn draft(&mut self, (account, nonce): Place, pattern: &str, app: Option<&App>, balance: u128) -> Message {
        let mut parts = pattern.split('$');
        let mut claims = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let (word, rest) =
                part.split_at(part.find(|letter: char| !letter.is_ascii_lowercase()).unwrap_or(part.len()));
            claims += &self.fill(word, account, app, balance);
            claims += rest;
        }
        let is_skewed = !self.is_healed && self.dice.chance(self.plan.skew_percent);
        let error_ms = if is_skewed { self.dice.one_of(&[-900, 450, 2000]) } else { 0 };
        Message {
            network: self.network.id(),
            account,
            nonce,
            time: self.true_clock_ms().saturating_add_signed(error_ms),
            claims,
        }
    }

    fn fill(&mut self, word: &str, lane: Address, app: Option<&App>, balance: u128) -> String {
        match word {
            "it" => app.map_or(lane, |app| self.workload.contracts[app.name]).to_string(),
            "me" => lane.to_string(),
            "a" => self.owners[0].lane.to_string(),
            "b" => self.owners[1].lane.to_string(),
            "c" => self.owners[2].lane.to_string(),
            "any" => self.owners[self.dice.below(self.plan.owners)].lane.to_string(),
            "few" => self.dice.within(1..4).to_string(),
            "number" => self.next_number().to_string(),
            "balance" => balance.to_string(),
            "unit" => UNIT.to_string(),
            // Spending everything makes the message depend on every payment that the owner has had.
            "units" => (self.dice.one_of(&[balance, balance, balance / 2]) / UNIT * UNIT).to_string(),
            other => format!("${other}"),
        }
    }

    fn sign(&mut self, owner: usize, message: Message, outcome: &Outcome) -> Arc<Proposal> {
        let (id, place) = (message.id(), (message.account, message.nonce));
        self.tally.note(|| {
            format!("{} signs {}: {}", at(place), brief(&id), message.claims.lines().last().unwrap_or_default())
        });
        let mut submission = message.sign(&self.owners[owner].key);
        let is_wanted =
            |one: &&Owner| outcome.missing.iter().any(|requirement| requirement.signers.contains(&one.lane));
        submission.verifiers =
            self.owners.iter().filter(is_wanted).map(|one| Verification::sign(&id, &one.key)).collect();
        let proposal = Arc::new(Proposal::from(submission));
        self.observer.record(place).messages.insert(id, proposal.clone());
        proposal
    }
}
