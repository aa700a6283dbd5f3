//! Calls: who may make one, and who the block then acts as.

use fastset_protocol::Address;

use super::{Frame, Machine};
use crate::{
    BlockKind, Effect, Value,
    compile::{Block, Program},
    fault::{Fault, Result, did_you_mean},
    limits,
    report::Code,
    store::Account,
    syntax::{Expr, Kind},
};

/// A block that is about to run for an account.
pub(super) struct Entry<'a> {
    pub account: &'a Account,
    pub program: &'a Program,
    pub block: &'a Block,
    /// The account that made the call, or that is creating `account`.
    pub caller: Address,
}

impl Machine<'_> {
    pub(super) fn written_call(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let Kind::Call(name) = expr.kind else { unreachable!("chosen by kind") };
        let target = self.address(frame, &expr.operands[0])?;
        let arguments = self.values(frame, &expr.operands[1..])?;
        if frame.home.is_none() && frame.actor.kind() != fastset_protocol::Kind::User && target != frame.actor {
            return Err(super::only_own_calls());
        }
        self.call(frame.actor, target, name.of(frame.text), arguments, &expr.operands[1..])
    }

    pub(super) fn call(
        &mut self,
        caller: Address,
        target: Address,
        name: &str,
        args: Vec<Value>,
        written: &[Expr],
    ) -> Result<()> {
        let account = self.store.account(&target)?;
        let program = self.program(&account)?;
        let entry = Entry { block: callee(&account, &program, name)?, account: &account, program: &program, caller };
        self.authorize(&entry)?;
        entry.block.accept(&args, written)?;
        self.store.meter.keep(&args)?;
        let contract = account.contract_address();
        self.record(Effect::Called { caller, target, contract, block: name.to_owned(), args: args.clone() })?;
        self.enter(&entry, args)
    }

    fn authorize(&self, &Entry { account, program, block, caller }: &Entry) -> Result<()> {
        if account.instance.is_none() && block.kind == BlockKind::Instance {
            let Some((span, why)) = block.needs_instance else { return Ok(()) };
            return Err(Fault::new(
                Code::NoDirectCall,
                format!("`{}` cannot be called directly on the contract", block.name),
            )
            .hint("create an instance with `instance(…)`, and call that")
            .also(self.source_of(account, program).label(span, why.to_owned())));
        }
        // An account that is not parallel is in its owner's lane, and a parallel instance is in its own.
        if caller == account.lane() {
            return Ok(());
        }
        let (address, owner) = (account.address, account.owner());
        Err(match caller == owner {
            true => Fault::new(Code::WrongLane, format!("{address} is a parallel instance, with a lane of its own"))
                .hint("send the call in a message whose account is the instance, signed by its owner"),
            false => Fault::new(
                Code::NotOwner,
                format!("{address} belongs to {owner}, so {caller} cannot call `{}`", block.name),
            )
            .or_hint((block.kind == BlockKind::Instance).then_some("create an instance of your own, and call that")),
        })
    }

    /// A fault ends the run, so the counts of what is open need restoring only on success.
    pub(super) fn descend(&mut self) -> Result<()> {
        self.calls += 1;
        match self.calls <= limits::CALL_DEPTH {
            true => Ok(()),
            false => Err(Fault::new(
                Code::TooDeep,
                format!("calls and applied code nest more than {} deep", limits::CALL_DEPTH),
            )),
        }
    }

    pub(super) fn enter(
        &mut self,
        &Entry { account, program, block, caller }: &Entry,
        mut arguments: Vec<Value>,
    ) -> Result<()> {
        let contract = account.contract_address();
        if self.running.contains(&contract) {
            let message = format!("{} is already running, so `{}` cannot enter it", program.title(), block.name);
            return Err(Fault::new(Code::Reentry, message).hint("make the calls one after the other"));
        }
        if !account.contract.proved && self.job().policy == fastset_protocol::Policy::Any {
            self.store.meter.restrict()?;
        }
        // A direct call has no instance, and its block never uses the actor.
        let instance_owner = account.instance.map_or(caller, |instance| instance.owner);
        let mut frame = Frame::inside(program, account, account.address, instance_owner);
        if block.kind == BlockKind::Constructor {
            (frame.actor, frame.issuer) = (caller, caller);
        }
        self.store.meter.charge(block.locals as u64 * crate::meter::STEP)?;
        arguments.resize(block.locals, Frame::UNBOUND);
        frame.locals = arguments;
        self.descend()?;
        self.running.push(contract);
        self.statements(&mut frame, &block.body).map_err(|fault| {
            let fault = fault.explained(|| format!("in `{}` of {}", block.name, program.title()));
            fault.leaving(&self.source_of(account, program))
        })?;
        self.running.pop();
        self.calls -= 1;
        Ok(())
    }
}

fn callee<'a>(account: &Account, program: &'a Program, name: &str) -> Result<&'a Block> {
    let hint = match program.callable(name) {
        Some(block) if account.instance.is_none() || block.kind == BlockKind::Instance => return Ok(block),
        Some(_) => Some(format!("it is a block of the contract, {}", account.contract_address())),
        None => {
            let names = program.blocks.iter().filter(|block| !block.kind.is_constructor()).map(|block| &*block.name);
            let listed = crate::value::shorten(&crate::value::Joined(names.clone(), ", "));
            did_you_mean(name, names).or((!listed.is_empty()).then(|| format!("its blocks are: {listed}")))
        }
    };
    let message = format!("the {} {} has no block `{name}`", account.address.kind().as_str(), account.address);
    Err(Fault::new(Code::NoSuchMember, message).or_hint(hint))
}
