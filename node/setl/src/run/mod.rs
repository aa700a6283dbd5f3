//! The interpreter. It changes nothing itself: a run ends in an [`Outcome`] or a fault, so a block is atomic.

mod call;
mod create;
mod explain;
mod expression;
mod load;
mod pure;
mod read;
mod statement;
mod verify;

use std::sync::Arc;

use fastset_protocol::{Address, Digest, Fees, Message, Policy};
use smallvec::SmallVec;

pub use self::create::created_address;
pub(crate) use self::{load::Cache, pure::constant, read::field_of};
use crate::{
    Effect, Outcome, Stage, Value,
    compile::{Program, UserBlock},
    fault::{Fault, Result},
    meter,
    report::Code,
    store::{Account, Store},
    syntax::{Expr, Kind, Statement},
};

/// One run of a message, or one look at the state.
pub(crate) struct Machine<'a> {
    pub store: Store<'a>,
    cache: &'a Cache,
    time_ms: u64,
    /// `None` when the state is only being looked at.
    job: Option<Job<'a>>,
    outcome: Outcome,
    /// The code that this run has paid for.
    programs: SmallVec<[(Digest, Arc<Program>); 2]>,
    /// The templates written in this message, with where their text starts.
    written_here: Vec<(Address, usize)>,
    /// The contracts whose code is running.
    running: SmallVec<[Address; 2]>,
    /// Open blocks and applied code.
    calls: usize,
    /// Open `if` statements, in all of those.
    branches: usize,
    created: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub message: &'a Message,
    pub stage: Stage<'a>,
    pub policy: Policy,
}

/// A running block.
struct Frame<'a> {
    text: &'a str,
    actor: Address,
    /// In whose name its own `claim` statements are made.
    issuer: Address,
    locals: Vec<Value>,
    /// `None` for a message's own statements, and in a query.
    home: Option<Home<'a>>,
}

/// The contract that a running block belongs to.
struct Home<'a> {
    program: &'a Program,
    contract: Address,
    contract_owner: Address,
    instance_owner: Address,
}

impl<'a> Frame<'a> {
    /// The compiler sees to it that no local is read before it is bound.
    const UNBOUND: Value = Value::Bool(false);

    fn outside(text: &'a str, actor: Address, locals: usize) -> Self {
        Self { text, actor, issuer: actor, locals: vec![Self::UNBOUND; locals], home: None }
    }

    fn inside(program: &'a Program, account: &Account, actor: Address, instance_owner: Address) -> Self {
        let (contract, contract_owner) = (account.contract_address(), account.contract.owner);
        let home = Some(Home { program, contract, contract_owner, instance_owner });
        Self { text: &program.source, actor, issuer: contract, locals: Vec::new(), home }
    }

    fn home(&self) -> &Home<'a> {
        self.home.as_ref().expect("the compiler allows fields and `contract` only inside a template")
    }
}

impl<'a> Machine<'a> {
    pub fn new(store: Store<'a>, cache: &'a Cache, time_ms: u64, job: Option<Job<'a>>) -> Self {
        Self {
            store,
            cache,
            time_ms,
            job,
            outcome: Outcome::default(),
            programs: SmallVec::new(),
            written_here: Vec::new(),
            running: SmallVec::new(),
            calls: 0,
            branches: 0,
            created: 0,
        }
    }

    fn job(&self) -> Job<'a> {
        self.job.expect("only a message runs statements")
    }

    pub fn finish(mut self) -> Outcome {
        self.store.finish(&mut self.outcome);
        self.outcome
    }

    pub fn run(&mut self, fees: &Fees) -> Result<()> {
        let message = self.job().message;
        let parsing = message.claims.len() as u64 * meter::TEXT_BYTE;
        self.store.meter.foresee(parsing)?;
        let block = UserBlock::compile(&message.claims)?;
        self.store.meter.charge(parsing)?;
        self.signer(&message.account)?;
        if message.account.kind() != fastset_protocol::Kind::User {
            require_only_calls(&block.statements)?;
        }
        self.pay_fee(fees, fee(fees, &message.claims, &block.statements))?;
        self.statements(&mut Frame::outside(&message.claims, message.account, block.locals), &block.statements)
    }

    pub fn pay_fee(&mut self, fees: &Fees, amount: u128) -> Result<()> {
        if amount == 0 {
            return Ok(());
        }
        let (from, to) = (self.job().message.account, fees.recipient);
        self.store.pay(from, to, amount).map_err(|held| {
            Fault::new(Code::FeeUnpaid, format!("the message's fee is {amount}, and {from} holds {held}"))
        })?;
        self.outcome.fee = amount;
        self.outcome.effects.push(Effect::Fee { from, to, amount });
        Ok(())
    }

    pub fn signer(&mut self, lane: &Address) -> Result<Address> {
        let not_a_lane = |hint: String| {
            Fault::new(Code::WrongLane, format!("the {} {lane} cannot send messages", lane.kind().as_str())).hint(hint)
        };
        match lane.kind() {
            fastset_protocol::Kind::User => Ok(*lane),
            fastset_protocol::Kind::Instance => match self.store.account(lane)? {
                account if account.lane() == *lane => Ok(account.owner()),
                account => Err(not_a_lane(format!("it is not `parallel`; call it from {}", account.owner()))),
            },
            _ => Err(not_a_lane("only users and instances of `parallel` templates have lanes".to_owned())),
        }
    }

    pub fn query(&mut self, text: &str) -> Result<Value> {
        self.value(&Frame::outside(text, Address::ZERO, 0), &crate::compile::query(text)?)
    }

    /// The value of each expression that `time` is compared with, where that is the same for every caller.
    pub fn deadlines(&mut self, contract: &Address) -> Result<Vec<u64>> {
        let account = self.store.contract(contract)?;
        let program = self.program(&account)?;
        let frame = Frame::inside(&program, &account, *contract, account.owner());
        let mut deadlines = std::collections::BTreeSet::new();
        for block in &program.blocks {
            block.walk(|expr| {
                let value = compared_with_time(expr).and_then(|deadline| self.value(&frame, deadline).ok());
                deadlines.extend(value.and_then(|value| u64::try_from(value.as_int()?.to_u128()?).ok()));
            });
        }
        Ok(deadlines.into_iter().collect())
    }

    /// Notes that the message runs code that is not proved, which `refusal` explains.
    fn unproved(&mut self, refusal: impl FnOnce(&Self) -> Fault) -> Result<()> {
        match self.job() {
            Job { policy: Policy::Any, .. } => self.store.meter.restrict(),
            Job { stage: Stage::Settle, .. } => Ok(()),
            _ => Err(refusal(self)),
        }
    }
}

pub(crate) fn fee(fees: &Fees, claims: &str, statements: &[Statement]) -> u128 {
    fees.of(claims.len(), statements.iter().filter(|statement| matches!(statement, Statement::Create(_))).count())
}

fn compared_with_time(expr: &Expr) -> Option<&Expr> {
    let (Kind::Binary(operator), [left, right]) = (&expr.kind, &expr.operands[..]) else { return None };
    let ((Kind::Time, _, other, _) | (_, Kind::Time, _, other)) = (&left.kind, &right.kind, right, left) else {
        return None;
    };
    let mut fixed = operator.is_comparison();
    other.walk(&mut |part| fixed &= !matches!(part.kind, Kind::Local(_) | Kind::Time));
    fixed.then_some(other)
}

/// An instance's own lane may do nothing but call its blocks. That the target is the instance is checked at each call.
fn require_only_calls(statements: &[Statement]) -> Result<()> {
    let is_call = |statement: &&Statement| matches!(statement, Statement::Bare(Expr { kind: Kind::Call(_), .. }));
    let other = statements.iter().find(|statement| !is_call(statement));
    other.map_or(Ok(()), |other| Err(only_own_calls().at(other.span())))
}

fn only_own_calls() -> Fault {
    Fault::new(Code::WrongLane, "a message of a parallel instance may only call that instance's blocks")
        .hint("send this from the owner's account")
}
