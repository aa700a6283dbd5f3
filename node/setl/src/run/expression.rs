//! Expressions. They have no effects, and every operand is always evaluated.

use fastset_protocol::Address;

use super::{Frame, Machine, pure};
use crate::{
    Value, claim_digest,
    fault::Result,
    meter,
    syntax::{Expr, Kind, Operator},
};

impl Machine<'_> {
    pub(super) fn value(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        // The choice is made apart from the call, as this recurses and an unoptimised build gives each arm its own stack.
        let evaluate = match expr.kind {
            Kind::Not | Kind::Negate => Self::unary,
            Kind::Binary(_) => Self::binary,
            Kind::Set | Kind::List | Kind::Map => Self::collection,
            Kind::Code => Self::code,
            Kind::In => Self::membership,
            Kind::Size => Self::size,
            Kind::BalanceOf => Self::balance,
            Kind::IsSettled { .. } => Self::is_settled,
            Kind::Owner => Self::owner,
            Kind::Field(_) | Kind::Member(_) | Kind::Index(_) | Kind::Last => Self::stored,
            _ => Self::atom,
        };
        let value = evaluate(self, frame, expr);
        value.and_then(|value| self.store.meter.built(&value).map(|()| value)).map_err(|fault| fault.or_at(expr.span))
    }

    pub(super) fn values(&mut self, frame: &Frame, exprs: &[Expr]) -> Result<Vec<Value>> {
        let mut values = Vec::with_capacity(exprs.len());
        for expr in exprs {
            values.push(self.value(frame, expr)?);
        }
        Ok(values)
    }

    pub(super) fn address(&mut self, frame: &Frame, expr: &Expr) -> Result<Address> {
        pure::address(&self.value(frame, expr)?, expr)
    }

    pub(super) fn truth(&mut self, frame: &Frame, expr: &Expr) -> Result<bool> {
        pure::boolean(&self.value(frame, expr)?, expr)
    }

    fn atom(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        Ok(match &expr.kind {
            Kind::Literal(value) => value.clone(),
            Kind::Local(slot) => frame.locals[*slot].clone(),
            Kind::Argument(index) => frame.home().program.argument(*index).ok_or_else(crate::store::damaged)?.clone(),
            Kind::Time => {
                self.outcome.reads_time = true;
                self.time_ms.into()
            }
            Kind::Contract => frame.home().contract.into(),
            Kind::ContractOwner => frame.home().contract_owner.into(),
            Kind::Instance => frame.actor.into(),
            Kind::InstanceOwner => frame.home().instance_owner.into(),
            _ => unreachable!("the compiler resolves every name, and allows no action as a value"),
        })
    }

    fn unary(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        pure::unary(expr, &self.value(frame, &expr.operands[0])?)
    }

    fn binary(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let Kind::Binary(operator) = expr.kind else { unreachable!("chosen by kind") };
        let left = self.value(frame, &expr.operands[0])?;
        let right = self.value(frame, &expr.operands[1])?;
        if let Operator::Multiply | Operator::Divide | Operator::Remainder = operator {
            let words = |value: &Value| value.as_int().map_or(0, |number| number.bits() as u64 / 64);
            self.store.meter.charge(2 * words(&left) * words(&right))?;
        }
        pure::binary(expr, operator, &left, &right)
    }

    fn collection(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        pure::collection(expr, self.values(frame, &expr.operands)?)
    }

    fn code(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let mut actions = Vec::with_capacity(expr.operands.len());
        for action in &expr.operands {
            pure::add_action(&mut actions, action, self.values(frame, &action.operands)?, frame.text)?;
        }
        Ok(Value::Claims(actions.into()))
    }

    fn owner(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let account = self.address(frame, &expr.operands[0])?;
        self.store.owner(&account).map(Value::Address)
    }

    fn balance(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let account = self.address(frame, &expr.operands[0])?;
        self.store.meter.charge(meter::ROW)?;
        self.judge_balance(frame, expr, &account)?;
        Ok(self.store.read_balance(account).into())
    }

    fn is_settled(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let has_issuer = matches!(expr.kind, Kind::IsSettled { has_issuer: true });
        let issuer = has_issuer.then(|| self.address(frame, &expr.operands[0])).transpose()?;
        let values = self.values(frame, &expr.operands[usize::from(has_issuer)..])?;
        self.store.meter.charge(values.iter().map(|value| value.measure().bytes * meter::CODED_BYTE).sum())?;
        self.judge_settled(frame, expr)?;
        self.store.is_settled(issuer, &claim_digest(&values)).map(Value::Bool)
    }
}
