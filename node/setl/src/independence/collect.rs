//! Walks each block once, over all branches, gathering its accesses and what its guards establish.

use foldhash::{HashMap, HashSet};

use super::{
    Access, Analysis, Guards, Key, Mode, Rule, Rules, Write,
    outside::{OutsideRead, Target},
    term::{Head, Scope, Term, Terms},
};
use crate::{
    BlockKind, Int, Operation, Type, Value,
    compile::{Program, Reading, Slots},
    syntax::{self, Expr, Kind, Operator, Span, Statement},
};

/// What an expression does with the place that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Value,
    Size,
    /// `in`. The member is the last key.
    Membership,
}

impl Use {
    /// For a field of type `ty` used with this many keys: how many of them narrow the place that is touched, and
    /// whether what the use gives can only rise under upward writes. The type is that of the place, if it is reached.
    pub fn narrow(self, mut ty: &Type, keys: usize, rules: Rules) -> (usize, bool, Option<&Type>) {
        for level in 0..keys - usize::from(self == Self::Membership) {
            let Some(entry) = ty.entry_type() else { return (level, false, None) };
            ty = entry;
        }
        // An addition can take a map's entry to zero, which removes it.
        let is_set = *ty == Type::Set || (ty.entry_type().is_some() && !rules.has(Rule::MapsAreNotSets));
        match (self, ty) {
            (Self::Value, _) => (keys, !ty.is_collection(), Some(ty)),
            (Self::Size, _) | (Self::Membership, Type::Set | Type::Map(..)) => (keys, is_set, None),
            (Self::Membership, _) => (keys - 1, false, None),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fact {
    Is(Term, bool),
    NotNegative(Term),
}

pub(super) fn analyse(program: &Program, rules: Rules) -> Analysis {
    let mut analysis = Analysis {
        rules,
        terms: Terms::default(),
        blocks: Vec::new(),
        accesses: vec![Vec::new(); program.fields.len()],
        outside: Vec::new(),
        for_any_arguments: Default::default(),
    };
    let head = |index| program.argument(index).cloned().map_or(Head::Argument(index), Head::Literal);
    let arguments: Vec<_> = (0..program.parameters.len()).map(|index| analysis.terms.make(head(index), &[])).collect();
    let fields = program.fields.iter().enumerate().map(|(index, field)| match field {
        _ if field.per_instance => analysis.terms.unknown(),
        _ if field.constant => analysis.terms.make(Head::Constant(index), &[]),
        _ => analysis.terms.make(Head::Field(index), &[]),
    });
    let fields: Vec<_> = fields.collect();
    for (index, block) in program.blocks.iter().enumerate() {
        let mut walk = Walk::new(program, index, &arguments, &fields, &mut analysis);
        walk.statements(&block.body);
        let guards = walk.guards();
        analysis.blocks.push(guards);
    }
    analysis
}

struct Walk<'a> {
    program: &'a Program,
    block: usize,
    kind: BlockKind,
    arguments: &'a [Term],
    analysis: &'a mut Analysis,
    rules: Rules,
    locals: Slots<Term>,
    /// Each field as the call finds it.
    fields_found: &'a [Term],
    /// The slot in `fields` of each field that the block has written.
    field_slots: HashMap<usize, usize>,
    fields: Slots<Term>,
    /// What holds on every path to here, in the order learnt; `known` is the same as a set.
    facts: Vec<Fact>,
    known: HashSet<Fact>,
    /// An access that repeats an earlier one adds nothing.
    seen: HashSet<(usize, Vec<Key>, Mode)>,
}

impl<'a> Walk<'a> {
    fn new(
        program: &'a Program,
        block: usize,
        arguments: &'a [Term],
        fields_found: &'a [Term],
        analysis: &'a mut Analysis,
    ) -> Self {
        let locals = Slots::new((0..program.blocks[block].locals).map(|_| analysis.terms.unknown()));
        let (fields, kind, rules) = (Slots::new([]), program.blocks[block].kind, analysis.rules);
        let (field_slots, facts, known, seen) = Default::default();
        Self {
            program,
            block,
            kind,
            arguments,
            analysis,
            rules,
            locals,
            fields_found,
            field_slots,
            fields,
            facts,
            known,
            seen,
        }
    }

    fn guards(self) -> Guards {
        let truth = |fact: &Fact| if let Fact::Is(term, truth) = *fact { Some((term, truth)) } else { None };
        let (facts, terms): (Vec<_>, _) = (self.facts.iter().filter_map(truth).collect(), &mut self.analysis.terms);
        if self.program.parallel && self.rules.has(Rule::ParallelPinsDoNotCount) {
            return Guards { facts, pins: HashSet::default() };
        }
        let widest = if self.rules.has(Rule::PinsAreConstants) { Scope::Constant } else { Scope::Call };
        let equalities = facts.iter().filter(|(_, truth)| *truth).flat_map(|(term, _)| terms.equated(*term));
        let pinned =
            |(owner, pin)| (*terms.parts(owner).0 == Head::InstanceOwner && terms.scope(pin) <= widest).then_some(pin);
        let mut pins: HashSet<_> = equalities.filter_map(pinned).collect();
        pins.extend((!self.kind.has_instance()).then(|| terms.make(Head::ContractOwner, &[])));
        Guards { facts, pins }
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Let(binding, value) => {
                    let term = self.term(value);
                    if self.rules.has(Rule::RebindingMakesNewValues) {
                        self.locals.set(binding.slot, term, self.analysis.terms.join());
                    }
                }
                Statement::Bare(action) if action.kind.is_action() => self.action(action),
                Statement::Admit(_) if self.rules.has(Rule::AdmitGivesNoFacts) => {}
                // Code that stands alone is taken for a guard too. No valid block negates it, so that does no harm.
                Statement::Bare(guard) | Statement::Admit(guard) => self.guard(guard),
                Statement::Write(write) => self.write(write),
                Statement::If { condition, then, otherwise } => self.conditional(condition, then, otherwise),
                Statement::Create(_) => unreachable!("the parser allows no creation in a template"),
            }
        }
    }

    /// A chain of `and`s is taken apart first, so that a long one is not forgotten as one large term.
    fn guard(&mut self, guard: &Expr) {
        if let Kind::Binary(Operator::And) = guard.kind {
            return guard.operands.iter().for_each(|part| self.guard(part));
        }
        let term = self.term(guard);
        self.assume(term, true);
    }

    /// What a callee or applied code does is judged on its own, and it cannot come back to this contract's fields.
    /// A transfer never conflicts either: only the actor's lane lowers a balance, and all reads of one are monotone.
    fn action(&mut self, action: &Expr) {
        let operands = self.terms_of(&action.operands);
        if let (Kind::Transfer, &[_, amount]) = (&action.kind, &operands[..]) {
            self.learn(Fact::NotNegative(amount));
        }
    }

    fn conditional(&mut self, condition: &Expr, then: &[Statement], otherwise: &[Statement]) {
        let condition = self.term(condition);
        self.each_slots(Slots::begin_if);
        let first = self.branch(condition, true, then);
        self.each_slots(Slots::begin_else);
        let second: HashSet<_> = self.branch(condition, false, otherwise).into_iter().collect();
        self.each_slots(Slots::end_if);
        let strict = self.rules.has(Rule::BranchesGiveNoFacts);
        first.into_iter().filter(|fact| second.contains(fact) || !strict).for_each(|fact| self.learn(fact));
    }

    fn each_slots(&mut self, step: fn(&mut Slots<Term>)) {
        step(&mut self.locals);
        step(&mut self.fields);
    }

    /// Walks one side of an `if`, and gives what was learnt there.
    fn branch(&mut self, condition: Term, truth: bool, statements: &[Statement]) -> Vec<Fact> {
        let known_before = self.facts.len();
        self.assume(condition, truth);
        self.statements(statements);
        let facts = self.facts.split_off(known_before);
        for fact in &facts {
            self.known.remove(fact);
        }
        facts
    }

    fn learn(&mut self, fact: Fact) {
        if self.known.insert(fact) {
            self.facts.push(fact);
        }
    }

    fn assume(&mut self, term: Term, truth: bool) {
        let (head, operands) = self.analysis.terms.parts(term);
        match (head, operands, truth) {
            (Head::Not, &[inner], _) => return self.assume(inner, !truth),
            (Head::Binary(Operator::And), &[left, right], true)
            | (Head::Binary(Operator::Or), &[left, right], false) => {
                return [left, right].into_iter().for_each(|part| self.assume(part, truth));
            }
            (Head::Binary(Operator::AtLeast), &[greater, lesser], true)
            | (Head::Binary(Operator::AtLeast), &[lesser, greater], false) => {
                let above_minus_one = !truth && self.analysis.terms.literal(lesser) == Some(&Value::from(-1));
                self.learn_sign(greater, above_minus_one || self.is_not_negative(lesser));
            }
            (Head::Binary(Operator::Equal), &[left, right], true) => {
                self.learn_sign(left, self.is_not_negative(right));
                self.learn_sign(right, self.is_not_negative(left));
            }
            _ => {}
        }
        self.learn(Fact::Is(term, truth));
    }

    fn learn_sign(&mut self, term: Term, shown: bool) {
        if shown {
            self.learn(Fact::NotNegative(term));
        }
    }

    fn is_not_negative(&self, term: Term) -> bool {
        use Operator::{Add, AtLeast, Divide, Multiply, Remainder, Subtract};
        let terms = &self.analysis.terms;
        let compared = |left, right, truth| {
            terms
                .find(Head::Binary(AtLeast), &[left, right])
                .is_some_and(|term| self.known.contains(&Fact::Is(term, truth)))
        };
        self.known.contains(&Fact::NotNegative(term))
            || match terms.parts(term) {
                (Head::Literal(Value::Int(number)), _) => *number >= Int::ZERO,
                (Head::Time, _) => true,
                (Head::Function(kind), _) => *kind == std::mem::discriminant(&Kind::Size),
                (Head::Binary(Add | Multiply | Divide), &[left, right]) => {
                    self.is_not_negative(left) && self.is_not_negative(right)
                }
                (Head::Binary(Remainder), &[_, divisor]) => self.is_not_negative(divisor),
                (Head::Binary(Subtract), &[left, right]) => compared(left, right, true) || compared(right, left, false),
                _ => false,
            }
    }

    fn write(&mut self, write: &syntax::Write) {
        let (root, keys) = write.place.unindexed();
        let Kind::Field(field) = root.kind else { unreachable!("the compiler allows writes only to fields") };
        let mut keys: Vec<_> = keys.into_iter().map(|key| self.term(key)).collect();
        let operand = self.term(&write.operand);
        let is_int = Use::Value.narrow(&self.program.fields[field].ty, keys.len(), self.rules).2 == Some(&Type::Int);
        let kind = match write.operation {
            Operation::Add if !is_int => Write::Append,
            Operation::Add if self.is_not_negative(operand) || !self.rules.has(Rule::AdditionNeedsSign) => Write::Raise,
            Operation::Add => Write::Add,
            Operation::Subtract => Write::Subtract,
            Operation::Assign if self.analysis.terms.literal(operand) == Some(&Value::Bool(true)) => Write::Latch,
            Operation::Assign => Write::Assign,
            Operation::Min => Write::Min,
            Operation::Max => Write::Max,
            Operation::Insert => Write::Insert,
            Operation::Remove => Write::Remove,
            Operation::Push => Write::Append,
        };
        keys.extend(matches!(kind, Write::Insert | Write::Remove).then_some(operand));
        self.access(field, &keys, Mode::Write(kind), write.span);
        if self.rules.has(Rule::WritesMakeNewValues) {
            let written = self.analysis.terms.unknown();
            let slot = *self.field_slots.entry(field).or_insert_with(|| self.fields.push(self.fields_found[field]));
            self.fields.set(slot, written, self.analysis.terms.join());
        }
    }

    fn key(&self, term: Term) -> Key {
        let own = match self.analysis.terms.parts(term).0 {
            Head::Instance => true,
            // In a direct call this is the calling contract or instance, which is in the caller's lane just the same.
            Head::InstanceOwner => !self.program.parallel || !self.rules.has(Rule::ParallelOwnersMayBeEqual),
            Head::Contract | Head::ContractOwner => !self.kind.has_instance(),
            _ => false,
        };
        Key { term, own }
    }

    fn access(&mut self, field: usize, keys: &[Term], mode: Mode, span: Span) {
        let keys: Vec<_> = keys.iter().map(|term| self.key(*term)).collect();
        if self.kind != BlockKind::Constructor && self.seen.insert((field, keys.clone(), mode)) {
            self.analysis.accesses[field].push(Access { block: self.block, keys, mode, span });
        }
    }

    fn read_outside(&mut self, expr: &Expr, target: Target) -> Term {
        if expr.reading != Reading::Admission {
            let (block, span, reading) = (self.block, expr.span, expr.reading);
            self.analysis.outside.push(OutsideRead { block, span, reading, target });
        }
        // A call or a transfer may change it between two reads, so no two reads are the same value.
        self.analysis.terms.unknown()
    }

    fn terms_of(&mut self, exprs: &[Expr]) -> Vec<Term> {
        exprs.iter().map(|expr| self.term(expr)).collect()
    }

    /// The term for an expression's value. Along the way it records every read in the expression.
    fn term(&mut self, expr: &Expr) -> Term {
        match expr.kind {
            Kind::Field(_) | Kind::Member(_) | Kind::Index(_) => self.place(expr, expr, Use::Value, None),
            Kind::Size => self.place(expr, &expr.operands[0], Use::Size, None),
            Kind::In => {
                let member = self.term(&expr.operands[0]);
                self.place(expr, &expr.operands[1], Use::Membership, Some(member))
            }
            _ => {
                let mut operands = Vec::with_capacity(expr.operands.len());
                for operand in &expr.operands {
                    operands.push(self.term(operand));
                }
                self.combine(expr, &operands)
            }
        }
    }

    fn combine(&mut self, expr: &Expr, operands: &[Term]) -> Term {
        let head = match &expr.kind {
            Kind::Local(slot) => return *self.locals.get(*slot, self.analysis.terms.join()),
            Kind::Argument(index) => return self.arguments[*index],
            Kind::Binary(operator) => return self.analysis.terms.binary(*operator, operands[0], operands[1]),
            Kind::BalanceOf => return self.read_outside(expr, Target::Balance(self.key(operands[0]))),
            Kind::IsSettled { .. } => return self.read_outside(expr, Target::Settled),
            Kind::Literal(value) => Head::Literal(value.clone()),
            Kind::Time => Head::Time,
            Kind::Contract => Head::Contract,
            Kind::Instance => Head::Instance,
            Kind::ContractOwner => Head::ContractOwner,
            Kind::InstanceOwner => Head::InstanceOwner,
            Kind::Not => Head::Not,
            // An owner cannot be read before its account exists and never changes after, so no read of one can race.
            Kind::Owner | Kind::Negate | Kind::Set | Kind::List | Kind::Map | Kind::Last => function(&expr.kind),
            _ => return self.analysis.terms.unknown(),
        };
        self.analysis.terms.make(head, operands)
    }

    /// `whole` is the expression that makes this `usage` of `place`, which is a field, an entry, or just a value.
    fn place(&mut self, whole: &Expr, place: &Expr, usage: Use, member: Option<Term>) -> Term {
        let (root, written_keys) = place.unindexed();
        let base = match root.kind {
            Kind::Field(field) => match self.field_slots.get(&field) {
                Some(&slot) => *self.fields.get(slot, self.analysis.terms.join()),
                None => self.fields_found[field],
            },
            Kind::Member(_) => self.term(&root.operands[0]),
            _ => self.term(root),
        };
        let mut keys = Vec::with_capacity(written_keys.len() + 1);
        for key in written_keys {
            keys.push(self.term(key));
        }
        keys.extend(member);
        self.read(whole, [place, root], base, &keys, usage)
    }

    fn read(&mut self, whole: &Expr, [place, root]: [&Expr; 2], base: Term, keys: &[Term], usage: Use) -> Term {
        match root.kind {
            Kind::Member(name) => return self.read_member(whole, root, name, base, keys, usage),
            Kind::Field(field) if whole.reading != Reading::Admission => {
                let (count, rises, _) = usage.narrow(&self.program.fields[field].ty, keys.len(), self.rules);
                let monotone = rises && self.rules.is_monotone(whole.reading);
                self.access(
                    field,
                    &keys[..count],
                    if monotone { Mode::Monotone } else { Mode::Exact(whole.reading) },
                    whole.span,
                );
            }
            _ => {}
        }
        let (terms, indexes) = (&mut self.analysis.terms, keys.len() - usize::from(usage == Use::Membership));
        let entry = entry(terms, place, base, &keys[..indexes]);
        match usage {
            Use::Value => entry,
            Use::Size => terms.make(function(&Kind::Size), &[entry]),
            Use::Membership => terms.make(function(&Kind::In), &[keys[indexes], entry]),
        }
    }

    fn read_member(&mut self, whole: &Expr, root: &Expr, name: Span, account: Term, keys: &[Term], usage: Use) -> Term {
        // In `other.list.last`, the list has just been recorded as read whole. It must then turn out to be a list.
        if name.of(&self.program.source) == "last"
            && let Some(OutsideRead { span, target: Target::Field { is_list, .. }, .. }) =
                self.analysis.outside.last_mut()
            && *span == root.operands[0].span
        {
            *is_list = true;
            return self.analysis.terms.unknown();
        }
        let keys = keys.iter().map(|term| self.key(*term)).collect();
        self.read_outside(whole, Target::Field { account, name, keys, usage, is_list: false })
    }
}

/// The term for `place`, given those for its root and its keys.
fn entry(terms: &mut Terms, place: &Expr, root: Term, keys: &[Term]) -> Term {
    let (Kind::Index(ty), Some((key, outer))) = (&place.kind, keys.split_last()) else { return root };
    let map = entry(terms, &place.operands[0], root, outer);
    terms.make(Head::Entry(ty.clone()), &[map, *key])
}

fn function(kind: &Kind) -> Head {
    Head::Function(std::mem::discriminant(kind))
}
