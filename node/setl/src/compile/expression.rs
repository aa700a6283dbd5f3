//! The names and types in expressions and actions.

use super::{Compiler, Known, Member, mismatch};
use crate::{
    BlockKind, Type,
    fault::{Fault, Result, did_you_mean},
    report::Code,
    syntax::{Expr, Kind, Operator, Span},
};

const BOOL: Known = Known::Type(Type::Bool);
const INT: Known = Known::Type(Type::Int);
const ADDRESS: Known = Known::Type(Type::Address);

impl Compiler<'_> {
    pub(super) fn check(&mut self, expr: &mut Expr, wanted: &Type) -> Result<()> {
        if let (Kind::Map, Type::Map(key, value)) = (&expr.kind, wanted) {
            let mut parts = expr.operands.iter_mut().zip([key, value].into_iter().cycle());
            return parts.try_for_each(|(part, wanted)| self.check(part, wanted));
        }
        let found = self.infer(expr)?;
        self.unify(found, wanted, expr.span)
    }

    /// Checks that every operand is an `operand`; the expression is then a `result`.
    fn uniform(&mut self, expr: &mut Expr, operand: &Type, result: Known) -> Result<Known> {
        for each in &mut expr.operands {
            self.check(each, operand)?;
        }
        Ok(result)
    }

    /// Checks operands that may be of any type.
    fn any(&mut self, operands: &mut [Expr], result: Known) -> Result<Known> {
        for each in operands {
            self.infer(each)?;
        }
        Ok(result)
    }

    pub(super) fn infer(&mut self, expr: &mut Expr) -> Result<Known> {
        match expr.kind {
            Kind::Literal(ref value) => Ok(value.plain_type().map_or(Known::Nothing, Known::Type)),
            Kind::Name(name) => self.name(expr, name),
            Kind::Time => Ok(INT),
            Kind::Contract | Kind::Instance => self.account(expr),
            Kind::Not | Kind::Binary(Operator::And | Operator::Or) => self.uniform(expr, &Type::Bool, BOOL),
            Kind::Binary(operator) if operator.is_comparison() => self.comparison(expr, operator),
            Kind::Negate | Kind::Binary(_) => self.uniform(expr, &Type::Int, INT),
            Kind::In => self.membership(expr),
            Kind::Set if expr.operands.is_empty() => Ok(Known::Empty),
            Kind::Set => self.any(&mut expr.operands, Known::Type(Type::Set)),
            Kind::List => self.any(&mut expr.operands, Known::Type(Type::List)),
            Kind::Map => self.any(&mut expr.operands, Known::Nothing),
            Kind::Size => self.size(&mut expr.operands[0]),
            Kind::BalanceOf => self.uniform(expr, &Type::Address, INT),
            Kind::IsSettled { has_issuer } => self.is_settled(expr, has_issuer),
            Kind::Member(name) => self.member(expr, name),
            Kind::Index(_) => self.index(expr),
            Kind::Code => self.code(expr),
            _ => Err(not_a_value(expr)),
        }
    }

    fn name(&mut self, expr: &mut Expr, name: Span) -> Result<Known> {
        let word = name.of(self.text);
        if let Some(&slot) = self.names.get(word) {
            expr.kind = Kind::Local(slot);
            return self.locals.get(slot, Known::join).clone().ok_or_else(|| {
                let fault = Fault::new(Code::UnknownName, format!("`{word}` is named on only one side of an `if`"));
                fault.at(name).hint("give it a value before the `if`, or on both sides")
            });
        }
        match self.members.get(word) {
            Some(&Member::Parameter(index)) => {
                expr.kind = Kind::Argument(index);
                Ok(Known::Variable(index))
            }
            Some(&Member::Field(index)) => self.field(expr, index),
            None => Err(Fault::new(Code::UnknownName, format!("there is nothing named `{word}`"))
                .at(name)
                .or_hint(did_you_mean(word, self.names.keys().chain(self.members.keys()).copied()))
                .hint(match self.block {
                    Some(_) => "declare it as a field or a parameter; an account is written as its address, fs1…",
                    None => "an account is written as its address, fs1…; name a value first with `name = …`",
                })),
        }
    }

    fn field(&mut self, expr: &mut Expr, index: usize) -> Result<Known> {
        let field = &self.fields[index];
        if field.per_instance && !self.block.is_some_and(BlockKind::has_instance) {
            let message = format!("`{}` is an instance field, and no instance runs this block", field.name);
            return Err(Fault::new(Code::UnknownName, message).at(expr.span).hint("put `instance` before the block"));
        }
        expr.kind = Kind::Field(index);
        expr.operands.clear();
        Ok(Known::Type(field.ty.clone()))
    }

    fn account(&mut self, expr: &Expr) -> Result<Known> {
        self.require_account(expr)?;
        if let Kind::Instance = expr.kind {
            self.acts_at.get_or_insert(expr.span);
        }
        Ok(ADDRESS)
    }

    /// Requires that `contract` or `instance` means something here.
    fn require_account(&self, expr: &Expr) -> Result<()> {
        let hint = match (self.block, &expr.kind) {
            (None, _) => "outside a template, write the account's address",
            (Some(block), Kind::Instance) if !block.has_instance() => "put `instance` before the block",
            _ => return Ok(()),
        };
        let message = format!("there is no `{}` here", expr.span.quote(self.text));
        Err(Fault::new(Code::UnknownName, message).at(expr.span).hint(hint))
    }

    fn comparison(&mut self, expr: &mut Expr, operator: Operator) -> Result<Known> {
        let left = self.infer(&mut expr.operands[0])?;
        let right = self.infer(&mut expr.operands[1])?;
        self.comparable(expr, operator, [left, right])
    }

    fn comparable(&mut self, expr: &Expr, operator: Operator, [left, right]: [Known; 2]) -> Result<Known> {
        let (ty, other, side) = match (self.settled(left.clone()), self.settled(right.clone())) {
            (Known::Type(ty), _) => (ty, right, 1),
            (_, Known::Type(ty)) => (ty, left, 0),
            _ => return Ok(BOOL),
        };
        if operator.is_ordering() && !ty.is_ordered() {
            return Err(mismatch(Type::ORDERED, &ty.to_string()).at(expr.operands[1 - side].span));
        }
        self.unify(other, &ty, expr.operands[side].span).map(|()| BOOL)
    }

    fn membership(&mut self, expr: &mut Expr) -> Result<Known> {
        let member = self.infer(&mut expr.operands[0])?;
        let collection = self.infer(&mut expr.operands[1])?;
        match self.settled(collection) {
            Known::Type(Type::Map(key, _)) => self.unify(member, &key, expr.operands[0].span)?,
            Known::Type(ty) if !ty.is_collection() => return Err(wrong_type(Type::COLLECTION, &ty, &expr.operands[1])),
            _ => {}
        }
        Ok(BOOL)
    }

    fn size(&mut self, operand: &mut Expr) -> Result<Known> {
        let found = self.infer(operand)?;
        match self.settled(found) {
            Known::Type(ty) if !ty.is_collection() && !ty.is_text() => Err(wrong_type(Type::SIZED, &ty, operand)),
            _ => Ok(INT),
        }
    }

    fn is_settled(&mut self, expr: &mut Expr, has_issuer: bool) -> Result<Known> {
        if has_issuer {
            self.check(&mut expr.operands[0], &Type::Address)?;
        }
        self.any(&mut expr.operands[usize::from(has_issuer)..], BOOL)
    }

    fn member(&mut self, expr: &mut Expr, name: Span) -> Result<Known> {
        if let Kind::Contract | Kind::Instance = expr.operands[0].kind {
            return self.own_member(expr, name);
        }
        let base = self.infer(&mut expr.operands[0])?;
        // A template's proof covers its contracts, so no argument may turn the end of a list into an account's field.
        let is_open = matches!(base, Known::Variable(index) if self.variables[index].is_open);
        let (kind, wanted, result) = match (name.of(self.text), self.settled(base.clone())) {
            ("owner", _) => (Kind::Owner, Type::Address, ADDRESS),
            ("last", known) if is_open || matches!(known, Known::Type(Type::List) | Known::Variable(_)) => {
                (Kind::Last, Type::List, Known::Nothing)
            }
            _ => (Kind::Member(name), Type::Address, Known::Nothing),
        };
        expr.kind = kind;
        self.unify(base, &wanted, expr.operands[0].span).map(|()| result)
    }

    /// `contract.name` and `instance.name` are the running code's own, and need no look-up.
    fn own_member(&mut self, expr: &mut Expr, name: Span) -> Result<Known> {
        self.require_account(&expr.operands[0])?;
        let (word, of_instance) = (name.of(self.text), matches!(expr.operands[0].kind, Kind::Instance));
        if word == "owner" {
            expr.kind = if of_instance { Kind::InstanceOwner } else { Kind::ContractOwner };
            expr.operands.clear();
            return Ok(ADDRESS);
        }
        match self.members.get(word) {
            Some(&Member::Field(index)) if self.fields[index].per_instance == of_instance => self.field(expr, index),
            _ => {
                let message = format!("the {} has no field `{word}`", expr.operands[0].span.quote(self.text));
                let known = self.fields.iter().map(|field| field.name.as_str()).chain(["owner"]);
                Err(Fault::new(Code::NoSuchMember, message).at(name).or_hint(did_you_mean(word, known)))
            }
        }
    }

    fn index(&mut self, expr: &mut Expr) -> Result<Known> {
        let base = self.infer(&mut expr.operands[0])?;
        match self.settled(base) {
            Known::Type(Type::Map(key, value)) => {
                self.check(&mut expr.operands[1], &key)?;
                expr.kind = Kind::Index(Some(Type::clone(&value)));
                Ok(Known::Type(Type::clone(&value)))
            }
            Known::Type(Type::List) => self.check(&mut expr.operands[1], &Type::Int).map(|()| Known::Nothing),
            Known::Type(ty) => Err(wrong_type(Type::INDEXED, &ty, &expr.operands[0])
                .or_hint((ty == Type::Set).then_some("to test a set, write `x in s`"))),
            _ => self.any(&mut expr.operands[1..], Known::Nothing),
        }
    }

    fn code(&mut self, expr: &mut Expr) -> Result<Known> {
        for action in &mut expr.operands {
            self.action(action)?;
        }
        Ok(Known::Type(Type::Claims))
    }

    pub(super) fn action(&mut self, action: &mut Expr) -> Result<()> {
        let (first, rest) = action.operands.split_first_mut().expect("every action has an operand");
        match action.kind {
            Kind::Verify => self.signers(first)?,
            Kind::Claim => drop(self.infer(first)?),
            Kind::Apply => self.check(first, &Type::Claims)?,
            _ => self.check(first, &Type::Address)?,
        }
        match action.kind {
            Kind::Transfer | Kind::Verify => self.check(&mut rest[0], &Type::Int),
            _ => self.any(rest, Known::Nothing).map(drop),
        }
    }

    fn signers(&mut self, signers: &mut Expr) -> Result<()> {
        if let Kind::Set = signers.kind {
            return self.uniform(signers, &Type::Address, Known::Nothing).map(drop);
        }
        let found = self.infer(signers)?;
        if let Known::Variable(index) = found {
            self.variables[index].is_signers = true;
        }
        match self.settled(found) {
            Known::Type(ty) if !matches!(ty, Type::Set | Type::Address) => Err(wrong_type(Type::SIGNERS, &ty, signers)),
            _ => Ok(()),
        }
    }
}

fn wrong_type(wanted: &str, found: &Type, expr: &Expr) -> Fault {
    mismatch(wanted, &found.to_string()).at(expr.span)
}

fn not_a_value(expr: &Expr) -> Fault {
    Fault::new(Code::Mismatch, "this is a statement, and gives no value")
        .at(expr.span)
        .hint("write it alone to run it, or in brackets to keep it as code; read a field with `account.field`")
}
