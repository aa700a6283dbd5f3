//! Statements and actions.

use fastset_protocol::Address;

use super::{Frame, Machine, pure, read::Located};
use crate::{
    Action, Effect, Int, Operation, Stage, Type, Value, claim_digest,
    compile::not_a_statement,
    fault::{Fault, Result},
    limits, meter,
    report::Code,
    store::Place,
    syntax::{Expr, Kind, Statement, Write},
};

/// The size of an effect's addresses and names.
const EFFECT_BYTES: u64 = 100;

impl Machine<'_> {
    pub(super) fn statements(&mut self, frame: &mut Frame, statements: &[Statement]) -> Result<()> {
        for statement in statements {
            self.statement(frame, statement).map_err(|fault| fault.or_at(statement.span()))?;
        }
        Ok(())
    }

    fn statement(&mut self, frame: &mut Frame, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Let(binding, expr) => self.value(frame, expr).map(|value| frame.locals[binding.slot] = value),
            Statement::Create(creation) => self.create(frame, creation),
            Statement::Bare(expr) => self.bare(frame, expr),
            Statement::Admit(guard) => self.admit(frame, guard),
            Statement::Write(write) => self.write(frame, write),
            Statement::If { condition, then, otherwise } => {
                let taken = if self.truth(frame, condition)? { then } else { otherwise };
                self.branch(frame, taken)
            }
        }
    }

    fn branch(&mut self, frame: &mut Frame, statements: &[Statement]) -> Result<()> {
        if self.branches == limits::NESTING {
            return Err(Fault::new(Code::TooDeep, format!("more than {} `if`s are open at once", limits::NESTING)));
        }
        self.branches += 1;
        self.statements(frame, statements)?;
        self.branches -= 1;
        Ok(())
    }

    fn bare(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let run = match expr.kind {
            Kind::Transfer => Self::written_transfer,
            Kind::Claim => Self::written_claim,
            Kind::Verify => Self::written_verify,
            Kind::Call(_) => Self::written_call,
            Kind::Apply => Self::written_apply,
            _ => Self::guard_or_code,
        };
        run(self, frame, expr)
    }

    fn guard_or_code(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let mark = self.store.trail_mark();
        match self.value(frame, expr)? {
            Value::Bool(true) => {
                self.store.forget_reads(mark);
                Ok(())
            }
            Value::Bool(false) => Err(self.failed_guard(frame, expr)),
            Value::Claims(actions) => self.apply(frame.actor, &actions),
            other => Err(not_a_statement(&other.typed_brief())),
        }
    }

    fn admit(&mut self, frame: &Frame, guard: &Expr) -> Result<()> {
        self.at_admission(|machine, _| match machine.truth(frame, guard)? {
            true => Ok(()),
            false => Err(machine.failed_guard(frame, guard)),
        })
    }

    /// Makes a check that belongs to step 3 alone. It is given those who have signed.
    pub(super) fn at_admission(&mut self, check: impl FnOnce(&mut Self, &[Address]) -> Result<()>) -> Result<()> {
        let Stage::Admit { signers } = self.job().stage else { return Ok(()) };
        self.store.set_admitting(true);
        let checked = check(self, signers);
        self.store.set_admitting(false);
        checked
    }

    fn written_apply(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        match self.value(frame, &expr.operands[0])? {
            Value::Claims(actions) => self.apply(frame.actor, &actions),
            other => Err(pure::wrong("Claims", &other, &expr.operands[0])),
        }
    }

    /// Applied code acts as `actor`, which is also the issuer of its claims.
    fn apply(&mut self, actor: Address, actions: &[Action]) -> Result<()> {
        self.descend()?;
        for action in actions {
            let done = match action {
                Action::Transfer { to, amount } => self.transfer(actor, *to, amount),
                Action::Claim { values } => self.claim(actor, values.clone()),
                Action::Verify { signers, quorum } => self.verify(signers, quorum),
                Action::Call { target, block, args } => self.call(actor, *target, block, args.clone(), &[]),
            };
            done.map_err(|fault| fault.explained(|| format!("applying `{}`", crate::value::shorten(action))))?;
        }
        self.calls -= 1;
        Ok(())
    }

    pub(super) fn record(&mut self, effect: Effect) -> Result<()> {
        self.outcome.effects.push(effect);
        self.store.meter.charge(EFFECT_BYTES * meter::KEPT_BYTE)
    }

    fn written_transfer(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let to = self.address(frame, &expr.operands[0])?;
        let amount = self.value(frame, &expr.operands[1])?;
        self.transfer(frame.actor, to, pure::int(&amount, &expr.operands[1])?)
    }

    fn transfer(&mut self, from: Address, to: Address, asked: &Int) -> Result<()> {
        self.store.meter.charge(2 * meter::ROW)?;
        if asked.is_negative() || *asked == Int::INFINITY {
            let message = format!("cannot transfer {}", Value::from(asked.clone()).brief());
            return Err(Fault::new(Code::NegativeAmount, message).hint("an amount is zero or more, and finite"));
        }
        let paid = match asked.to_u128() {
            Some(amount) => self.store.pay(from, to, amount).map(|()| amount),
            None => Err(self.store.balance(&from)),
        };
        let amount = paid.map_err(|held| insufficient(&from, held, asked))?;
        self.record(Effect::Transfer { from, to, amount })
    }

    fn written_claim(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let values = self.values(frame, &expr.operands)?;
        self.claim(frame.issuer, values)
    }

    fn claim(&mut self, issuer: Address, values: Vec<Value>) -> Result<()> {
        self.store.meter.keep(&values)?;
        let digest = claim_digest(&values);
        self.store.settle_claim(issuer, &digest)?;
        self.record(Effect::Claimed { issuer, digest, values })
    }

    fn write(&mut self, frame: &Frame, write: &Write) -> Result<()> {
        let Located::Stored(stored) = self.locate(frame, &write.place)? else {
            unreachable!("the compiler allows writes only to fields and their entries")
        };
        let (place, operand) = (stored.place, self.value(frame, &write.operand)?);
        if !write.operation.is_method() {
            pure::require_type(&place.ty, &operand, &write.operand)?;
        }
        self.store.meter.keep(place.keys.iter().chain([&operand]))?;
        let mark = self.store.trail_mark();
        self.change(&place, write, &operand)?;
        self.store.forget_reads(mark);
        let field = frame.home().program.fields[place.field].name.clone();
        self.record(Effect::Wrote {
            account: place.account,
            field,
            keys: place.keys,
            operation: write.operation,
            operand,
        })
    }

    fn change(&mut self, place: &Place, write: &Write, operand: &Value) -> Result<()> {
        match write.operation {
            Operation::Assign => self.store.assign(place, operand),
            Operation::Add if place.ty != Type::Int => self.store.append(place, operand),
            Operation::Add | Operation::Subtract => {
                // The limit is on the amount and never on the total, so additions that are each valid are valid together.
                let amount = pure::finite(operand, &write.operand)?;
                pure::require_bits(amount, limits::SUM_BITS, "an amount")?;
                self.store.update(place, |old| {
                    let old = pure::finite(&old, &write.place)?;
                    Ok(Int::new(if write.operation == Operation::Add { old + amount } else { old - amount }).into())
                })
            }
            Operation::Min => self.store.update(place, |old| Ok(old.min(operand.clone()))),
            Operation::Max => self.store.update(place, |old| Ok(old.max(operand.clone()))),
            Operation::Insert => self.store.assign(&place.entry(operand.clone()), &Value::Bool(true)),
            Operation::Remove => self.store.assign(&place.entry(operand.clone()), &Value::Bool(false)),
            Operation::Push => self.store.push(place, operand),
        }
    }
}

fn insufficient(from: &Address, held: u128, asked: &Int) -> Fault {
    let kind = from.kind().as_str();
    let hint = (from.kind() != fastset_protocol::Kind::User)
        .then(|| format!("the {kind} pays from its own balance, never its owner's; transfer to it first"));
    let message = format!("{from} holds {held}, and cannot transfer {}", Value::from(asked.clone()).brief());
    Fault::new(Code::InsufficientFunds, message).or_hint(hint)
}
