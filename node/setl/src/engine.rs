//! The way in: running messages, and asking about state and source.

use std::fmt;

use fastset_protocol::{Address, Fees, Kind, MAX_CLAIMS_BYTES, Message, Network, Policy};

use crate::{
    Blocked, Content, Description, Ending, Error, FieldState, Outcome, Page, Stage, State, Type, Value, Verdict,
    compile::{Program, mismatch},
    fault::{Fault, Result},
    independence,
    meter::Meter,
    report::Code,
    run::{self, Cache, Job, Machine},
    store::{Place, Store},
    syntax::Parser,
};

/// Runs SETL for one network. It holds nothing but a bounded cache of compiled code, on which no result depends, so
/// one engine serves any number of threads and states.
pub struct Engine {
    fees: Fees,
    policy: Policy,
    cache: Cache,
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Engine").field("fees", &self.fees).field("policy", &self.policy).finish_non_exhaustive()
    }
}

impl Engine {
    pub fn new(network: &Network) -> Self {
        Self { fees: network.genesis().fees, policy: network.genesis().policy, cache: Cache::new() }
    }

    /// Whose key signs for a lane: a user's own, or that of a parallel instance's owner.
    ///
    /// It fails with `Invalid` for an instance that is not yet created, and `NotOwner` for an account with no lane.
    pub fn signer(&self, state: &dyn State, lane: &Address) -> Result<Address, Error> {
        match lane.kind() {
            Kind::User => Ok(*lane),
            _ => self.look(state, |machine| machine.signer(lane)),
        }
    }

    /// Runs a message, fee first, and says what it would change. The host checks its network, nonce, time and
    /// signatures.
    ///
    /// A message that lacks only verifiers is `Ok`, with [`Outcome::missing`] saying whom it lacks.
    pub fn run(&self, state: &dyn State, message: &Message, stage: Stage) -> Result<Outcome, Error> {
        self.run_metered(state, message, stage, &mut 0)
    }

    /// Like [`run`](Self::run), and adds to `work` what the run took, whether or not the message is valid.
    pub fn run_metered(
        &self,
        state: &dyn State,
        message: &Message,
        stage: Stage,
        work: &mut u64,
    ) -> Result<Outcome, Error> {
        let mut machine = self.machine(state, message, stage);
        let ran = require_length(message).and_then(|()| machine.run(&self.fees));
        *work = work.saturating_add(machine.store.meter.used());
        ran.map(|()| machine.finish()).map_err(|fault| fault.into_error(&message.claims))
    }

    /// Step 7: runs a certified message, and if it is invalid in this state, says what it is waiting for.
    pub fn settle(&self, state: &dyn State, message: &Message) -> Result<Outcome, Blocked> {
        let mut machine = self.machine(state, message, Stage::Settle);
        match require_length(message).and_then(|()| machine.run(&self.fees)) {
            Ok(()) => Ok(machine.finish()),
            Err(_) => Err(machine.store.into_blocked()),
        }
    }

    /// Like [`run`](Self::run), or at step 7 like [`settle`](Self::settle), but it gives up after about `most_work`.
    #[doc(hidden)]
    pub fn attempt(&self, state: &dyn State, message: &Message, stage: Stage, most_work: u64) -> Ending {
        let mut machine = self.machine(state, message, stage);
        machine.store.meter.interrupt_after(most_work);
        match require_length(message).and_then(|()| machine.run(&self.fees)) {
            _ if machine.store.meter.is_interrupted() => Ending::Interrupted,
            Ok(()) => Ending::Valid { reads_balances: machine.store.reads_balances, outcome: machine.finish() },
            Err(_) if stage == Stage::Settle => Ending::Blocked(machine.store.into_blocked()),
            Err(fault) => Ending::Refused(Box::new(fault.into_error(&message.claims))),
        }
    }

    /// What a message costs to send. It fails only if the text does not parse.
    pub fn fee(&self, message: &Message) -> Result<u128, Error> {
        let statements = require_length(message).and_then(|()| Parser::whole(&message.claims, Parser::user_block));
        let fee = statements.map(|statements| run::fee(&self.fees, &message.claims, &statements));
        fee.map_err(|fault| fault.into_error(&message.claims))
    }

    /// What skipping a message does: it pays its fee if it can, and nothing else.
    pub fn skip(&self, state: &dyn State, message: &Message) -> Outcome {
        let mut machine = self.machine(state, message, Stage::Settle);
        match machine.pay_fee(&self.fees, self.fee(message).unwrap_or(0)) {
            Ok(()) => machine.finish(),
            Err(_) => Outcome::default(),
        }
    }

    /// Evaluates one expression. Anything may be read, and `time` is `now_ms`.
    pub fn query(&self, state: &dyn State, expression: &str, now_ms: u64) -> Result<Value, Error> {
        let mut machine = Machine::new(Store::new(state, Meter::limited()), &self.cache, now_ms, None);
        machine.query(expression).map_err(|fault| fault.into_error(expression))
    }

    /// Describes a template, contract or instance. It gives `None` for a user, and for an account not yet created.
    pub fn describe(&self, state: &dyn State, address: &Address) -> Result<Option<Description>, Error> {
        self.look(state, |machine| match address.kind() {
            _ if !machine.store.exists(address)? => Ok(None),
            Kind::Template => describe_template(machine, address).map(Some),
            _ => describe_account(machine, address).map(Some),
        })
    }

    /// What one field holds, or with `keys` one entry of it.
    pub fn field(&self, state: &dyn State, account: &Address, field: &str, keys: &[Value]) -> Result<Content, Error> {
        self.look(state, |machine| place(machine, account, field, keys).and_then(|place| machine.store.content(&place)))
    }

    /// Lists a set, list or map: the field itself, or with `keys` a collection within it. `after` is the
    /// [`Page::next`] of the page before.
    ///
    /// A page has at least one entry if any is left, and fewer than `limit` if they are large. Entries are in ascending
    /// order, except that keys which are collections, text of over 64 bytes or numbers of over 128 bits come last.
    pub fn field_page(
        &self,
        state: &dyn State,
        account: &Address,
        field: &str,
        keys: &[Value],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Page, Error> {
        self.look(state, |machine| match place(machine, account, field, keys)? {
            place if place.ty.is_collection() => machine.store.page(&place, after, limit),
            place => Err(mismatch(Type::COLLECTION, &place.ty.to_string())),
        })
    }

    /// Like [`check`](crate::check), but it can also prove reads of accounts that the source names by address. If one
    /// of those does not exist, the verdict is that of `check`.
    pub fn check(&self, state: &dyn State, source: &str) -> Result<Verdict, Error> {
        let program = crate::source::compile(source)?;
        let check = self.look(state, |machine| independence::for_contract(&program, None, machine));
        Ok(check.as_ref().unwrap_or_else(|_| independence::for_any_arguments(&program)).verdict(&program))
    }

    /// The times that a contract's blocks compare `time` with, as they stand in this state, in ascending order.
    pub fn deadlines(&self, state: &dyn State, contract: &Address) -> Result<Vec<u64>, Error> {
        self.look(state, |machine| machine.deadlines(contract))
    }

    fn machine<'a>(&'a self, state: &'a dyn State, message: &'a Message, stage: Stage<'a>) -> Machine<'a> {
        let meter = Meter::for_message(stage, self.policy);
        let job = Job { message, stage, policy: self.policy };
        Machine::new(Store::new(state, meter), &self.cache, message.time, Some(job))
    }

    /// What one message could create must be describable, so this has more room than a message.
    pub(crate) fn look<T>(&self, state: &dyn State, ask: impl FnOnce(&mut Machine) -> Result<T>) -> Result<T, Error> {
        let mut machine = Machine::new(Store::new(state, Meter::backstopped()), &self.cache, 0, None);
        ask(&mut machine).map_err(|fault| fault.into_error(""))
    }
}

fn require_length(message: &Message) -> Result<()> {
    match message.claims.len() {
        0..=MAX_CLAIMS_BYTES => Ok(()),
        bytes => {
            Err(Fault::new(Code::TooMany, format!("the claims have {bytes} bytes, and the most is {MAX_CLAIMS_BYTES}")))
        }
    }
}

fn place(machine: &mut Machine, address: &Address, field: &str, keys: &[Value]) -> Result<Place> {
    let account = machine.store.account(address)?;
    let mut place = run::field_of(&account, &*machine.program(&account)?, field)?;
    for key in keys {
        match &place.ty {
            Type::Map(ty, _) if !ty.admits(key) => return Err(mismatch(&ty.to_string(), &key.typed_brief())),
            Type::Map(..) | Type::Set => place.enter(key.clone()),
            other => return Err(mismatch("a map or set", &other.to_string())),
        }
    }
    Ok(place)
}

fn describe_code(address: &Address, program: &Program, verdict: Verdict) -> Description {
    Description {
        address: *address,
        owner: None,
        template: None,
        contract: None,
        source: program.source.clone(),
        outline: program.outline(),
        arguments: program.arguments.clone().unwrap_or_default(),
        verdict,
        fields: Vec::new(),
    }
}

fn describe_template(machine: &mut Machine, address: &Address) -> Result<Description> {
    let record = machine.store.template(address)?;
    let program = machine.template(address, &record)?;
    Ok(describe_code(address, &program, independence::for_any_arguments(&program).verdict(&program)))
}

fn describe_account(machine: &mut Machine, address: &Address) -> Result<Description> {
    let account = machine.store.account(address)?;
    let program = machine.program(&account)?;
    let mut fields = Vec::new();
    for (index, field) in program.fields.iter().enumerate() {
        if field.per_instance == account.instance.is_some() {
            let content = machine.store.content(&Place::new(*address, index, field.ty.clone()))?;
            fields.push(FieldState { name: field.name.clone(), ty: field.ty.clone(), content });
        }
    }
    // Only the verdict is stored. Its reasons follow from things that never change, so they are worked out again.
    let check = match account.contract.proved {
        true => independence::Check::default(),
        false => independence::for_contract(&program, Some(account.contract.owner), machine)?,
    };
    Ok(Description {
        owner: Some(account.owner()),
        template: program.name.is_some().then_some(account.contract.template),
        contract: account.instance.map(|instance| instance.contract),
        fields,
        ..describe_code(address, &program, check.verdict(&program))
    })
}
