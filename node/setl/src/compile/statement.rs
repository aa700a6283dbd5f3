//! The names and types in statements.

use super::{Compiler, Known, Member, Reading, mismatch};
use crate::{
    BlockKind, Operation, Type,
    fault::{Fault, Result},
    report::Code,
    syntax::{Binding, Created, Creation, Expr, Kind, Span, Statement, Write},
};

impl Compiler<'_> {
    pub(super) fn statements(&mut self, statements: &mut [Statement]) -> Result<()> {
        for statement in statements {
            self.method_to_write(statement)?;
            match statement {
                Statement::Let(binding, value) => {
                    let known = self.infer(value)?;
                    Reading::Value.mark(value);
                    self.bind(binding, known)?;
                }
                Statement::Create(creation) => self.creation(creation)?,
                Statement::Bare(action) if action.kind.is_action() => self.performed(action)?,
                Statement::Bare(expr) => self.guard_or_code(expr)?,
                Statement::Admit(guard) => self.read(guard, &Type::Bool, Reading::Admission)?,
                Statement::Write(write) => self.write(write)?,
                Statement::If { condition, then, otherwise } => {
                    self.read(condition, &Type::Bool, Reading::Condition)?;
                    self.locals.begin_if();
                    self.statements(then)?;
                    self.locals.begin_else();
                    self.statements(otherwise)?;
                    self.locals.end_if();
                }
            }
        }
        Ok(())
    }

    fn read(&mut self, expr: &mut Expr, wanted: &Type, reading: Reading) -> Result<()> {
        self.check(expr, wanted).map(|()| reading.mark(expr))
    }

    /// A name that is bound again keeps its slot, so the new value outlives the branch that bound it.
    pub(super) fn bind(&mut self, binding: &mut Binding, known: Known) -> Result<()> {
        let word = binding.name.of(self.text);
        let (what, hint) = match self.members.get(word) {
            Some(Member::Field(_)) => {
                ("field", format!("to write it, use `{word} := …`; otherwise choose another name"))
            }
            Some(Member::Parameter(_)) => ("parameter of the template", "choose another name".to_owned()),
            None => {
                binding.slot = *self.names.entry(word).or_insert_with(|| self.locals.push(None));
                self.locals.set(binding.slot, Some(known), Known::join);
                return Ok(());
            }
        };
        Err(Fault::new(Code::Duplicate, format!("`{word}` is already a {what}")).at(binding.name).hint(hint))
    }

    fn creation(&mut self, creation: &mut Creation) -> Result<()> {
        match &mut creation.what {
            // It is compiled from its own text when it runs, as it will be whenever it is loaded.
            Created::Source(_) => {}
            Created::Instance(contract) => self.read(contract, &Type::Address, Reading::Value)?,
            Created::Contract(operands) => {
                self.read(&mut operands[0], &Type::Address, Reading::Value)?;
                for argument in &mut operands[1..] {
                    self.infer(argument)?;
                    Reading::Value.mark(argument);
                }
            }
        }
        creation.binding.as_mut().map_or(Ok(()), |binding| self.bind(binding, Known::Type(Type::Address)))
    }

    fn performed(&mut self, action: &mut Expr) -> Result<()> {
        self.action(action)?;
        if !matches!(action.kind, Kind::Claim) {
            self.acts_at.get_or_insert(action.span);
        }
        if let Kind::Verify = action.kind { Reading::Admission } else { Reading::Value }.mark(action);
        Ok(())
    }

    fn guard_or_code(&mut self, expr: &mut Expr) -> Result<()> {
        let found = self.infer(expr)?;
        Reading::Monotone.mark(expr);
        match self.settled(found) {
            Known::Type(Type::Bool) => return Ok(()),
            Known::Variable(index) => self.variables[index].stands_alone = true,
            Known::Type(Type::Claims) | Known::Nothing => {}
            Known::Type(other) => return Err(not_a_statement(&other.to_string()).at(expr.span)),
            Known::Empty => return Err(not_a_statement("Set").at(expr.span)),
        }
        self.acts_at.get_or_insert(expr.span);
        Ok(())
    }

    /// `s.add(x)` parses as a call. It is a write if `s` is a collection among the fields.
    fn method_to_write(&mut self, statement: &mut Statement) -> Result<()> {
        let Statement::Bare(Expr { kind: Kind::Call(name), operands, span, .. }) = statement else { return Ok(()) };
        let Some(ty) = self.declared_type(&operands[0]).filter(|ty| ty.is_collection()) else { return Ok(()) };
        let (operation, hint) = match (ty, name.of(self.text)) {
            (Type::Set, "add") => (Some(Operation::Insert), ""),
            (Type::Set, "remove" | "sub") => (Some(Operation::Remove), ""),
            (Type::List, "next") => (Some(Operation::Push), ""),
            (Type::Set, _) => (None, "a set has `add(x)` and `remove(x)`; test it with `x in s`"),
            (Type::List, _) => (None, "a list has `next(x)`, which appends, and `last`"),
            _ => (None, "write a map's entry with `m[key] := value`; a zero value removes it"),
        };
        let Some(operation) = operation else {
            let message = format!("{ty} has no method `{}`", name.of(self.text));
            return Err(Fault::new(Code::NoSuchMember, message).at(*name).hint(hint));
        };
        let Ok([place, operand]) = <[Expr; 2]>::try_from(std::mem::take(operands)) else {
            return Err(Fault::new(Code::ArgumentCount, format!("`{}` takes 1 argument", name.of(self.text))).at(*span));
        };
        *statement = Statement::Write(Box::new(Write { place, operation, operand, span: *span }));
        Ok(())
    }

    /// The type of a field or map entry whose names are not yet resolved.
    fn declared_type(&self, place: &Expr) -> Option<&Type> {
        let name = match (&place.kind, &place.operands[..]) {
            (Kind::Index(_), [base, _]) => return self.declared_type(base)?.entry_type(),
            (Kind::Name(name), _) | (Kind::Member(name), [Expr { kind: Kind::Contract | Kind::Instance, .. }]) => name,
            _ => return None,
        };
        match self.members.get(name.of(self.text))? {
            Member::Field(index) => Some(&self.fields[*index].ty),
            Member::Parameter(_) => None,
        }
    }

    fn write(&mut self, write: &mut Write) -> Result<()> {
        let declared = self.declared_type(&write.place).cloned();
        self.infer(&mut write.place)?;
        let (Some(ty), &Kind::Field(field)) = (declared, &write.place.unindexed().0.kind) else {
            return Err(self.not_writable(&write.place));
        };
        self.fields[field].constant &= self.block == Some(BlockKind::Constructor);
        require_operand(write.operation, &ty, write.place.span)?;
        match write.operation.is_method() {
            true => drop(self.infer(&mut write.operand)?),
            false => self.check(&mut write.operand, &ty)?,
        }
        Reading::Key.mark(&mut write.place);
        Reading::Value.mark(&mut write.operand);
        Ok(())
    }

    fn not_writable(&self, place: &Expr) -> Fault {
        let hint = match place.unindexed().0.kind {
            Kind::Local(_) => "it is a local name; give it a new value with `name = …`",
            Kind::Argument(_) => "a template's arguments never change; copy it to a field in the constructor",
            Kind::Member(_) => "only an account's own blocks write its fields; call one of them",
            Kind::Field(_) => "a list only grows, with `next(x)`; use a map to change entries",
            _ => "only fields and the entries of maps can be written",
        };
        let message = format!("`{}` cannot be written", place.span.quote(self.text));
        Fault::new(Code::NotWritable, message).at(place.span).hint(hint)
    }
}

fn require_operand(operation: Operation, ty: &Type, place: Span) -> Result<()> {
    let wanted = match operation {
        Operation::Add if *ty != Type::Int && !ty.is_text() => "Int, String or Bytes",
        Operation::Subtract if *ty != Type::Int => "Int",
        Operation::Min | Operation::Max if !matches!(ty, Type::Int | Type::Address) => "Int or Address",
        _ => return Ok(()),
    };
    let hint = match ty {
        Type::Set => Some("change a set with `s.add(x)` and `s.remove(x)`"),
        Type::List => Some("append to a list with `l.next(x)`"),
        _ => None,
    };
    Err(mismatch(&format!("{wanted} before `{}`", operation.as_str()), &ty.to_string()).at(place).or_hint(hint))
}

pub(crate) fn not_a_statement(found: &str) -> Fault {
    mismatch("a Bool guard or Claims to run", found).hint("a value cannot stand alone; compare it, or name it")
}
