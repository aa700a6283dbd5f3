//! A compiled template, alone or with the arguments of a contract.

use std::{collections::BTreeSet, sync::OnceLock};

use super::{Compiler, Known, Member, Slots, Variable, mismatch};
use crate::{
    BlockInfo, BlockKind, CallInfo, FieldInfo, Outline, Parameter, Type, Value,
    fault::{Fault, Result, counted},
    independence::Analysis,
    limits,
    report::Code,
    syntax::{self, Binding, Declaration, Expr, Kind, Parser, Span, Statement},
};

/// It follows from the source and the arguments alone, which is what lets it be cached by their hash.
pub(crate) struct Program {
    pub source: String,
    pub name: Option<String>,
    pub parallel: bool,
    pub parameters: Vec<Parameter>,
    required: Vec<Option<Type>>,
    /// `None` for a template that stands for any arguments.
    pub arguments: Option<Vec<Value>>,
    pub fields: Vec<FieldInfo>,
    pub blocks: Vec<Block>,
    /// Worked out on first use: running a contract does not need it.
    pub analysis: OnceLock<Analysis>,
}

pub(crate) struct Block {
    pub name: String,
    pub kind: BlockKind,
    pub parameters: Vec<Parameter>,
    /// The type that each argument must have. Unlike `parameters`, it holds no guesses.
    required: Vec<Option<Type>>,
    pub body: Vec<Statement>,
    /// How many slots its parameters and locals take.
    pub locals: usize,
    pub span: Span,
    /// What keeps it from being called directly on the contract, if it is an instance block.
    pub needs_instance: Option<(Span, &'static str)>,
}

impl Program {
    /// `in_place` says that the source is bare members, with no header.
    pub fn compile(source: &str, in_place: bool, arguments: Option<Vec<Value>>) -> Result<Self> {
        let template = Parser::whole(source, if in_place { Parser::members_in_place } else { Parser::template })?;
        let mut compiler = Compiler::new(source);
        compiler.declare(&template, arguments.as_deref())?;
        let needs_instance = needs_instance(&template);
        let blocks = template.blocks.into_iter().map(|block| compiler.block(block, needs_instance));
        let blocks = blocks.collect::<Result<_>>()?;
        Ok(Self {
            source: source.to_owned(),
            name: template.name.map(|name| name.of(source).to_owned()),
            parallel: template.parallel,
            parameters: describe_parameters(&template.parameters, &compiler.variables, source),
            required: compiler.variables.into_iter().map(|variable| variable.ty).collect(),
            arguments,
            fields: compiler.fields,
            blocks,
            analysis: OnceLock::new(),
        })
    }

    /// What to call it in a sentence.
    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or("the contract")
    }

    /// What to call its source, as that of `contract`, in a diagnostic.
    pub fn origin(&self, contract: &fastset_protocol::Address) -> String {
        self.name.as_ref().map_or_else(|| contract.to_string(), |name| format!("{name}@{contract}"))
    }

    pub fn argument(&self, index: usize) -> Option<&Value> {
        self.arguments.as_ref()?.get(index)
    }

    /// Checks the arguments that a contract is to be created with.
    pub fn accept(&self, arguments: &[Value], written: &[Expr]) -> Result<()> {
        accept(self.title(), &self.parameters, &self.required, arguments, written)
    }

    pub fn constructor(&self, kind: BlockKind) -> Option<&Block> {
        self.blocks.iter().find(|block| block.kind == kind)
    }

    pub fn callable(&self, name: &str) -> Option<&Block> {
        self.blocks.iter().find(|block| block.name == name && !block.kind.is_constructor())
    }

    /// The position of a field that a contract, or each of its instances, holds.
    pub fn field(&self, name: &str, per_instance: bool) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name && field.per_instance == per_instance)
    }

    pub fn outline(&self) -> Outline {
        let mut literals = BTreeSet::new();
        for block in &self.blocks {
            block.walk(|expr| {
                if let Kind::Literal(value) = &expr.kind {
                    literals.insert(value.clone());
                }
            });
        }
        Outline {
            name: self.name.clone(),
            parallel: self.parallel,
            parameters: self.parameters.clone(),
            fields: self.fields.clone(),
            blocks: self.blocks.iter().map(|block| block.describe(&self.source)).collect(),
            literals: literals.into_iter().collect(),
            is_token: self.is_token(),
        }
    }

    fn is_token(&self) -> bool {
        let balances = Type::Map(Type::Address.into(), Type::Int.into());
        let Some(field) = self.field("balance", false).filter(|field| self.fields[*field].ty == balances) else {
            return false;
        };
        let pays = |block: &Block| {
            let mut uses_balance = false;
            block.walk(|expr| uses_balance |= matches!(expr.kind, Kind::Field(used) if used == field));
            uses_balance
                && block.kind == BlockKind::Instance
                && block.required == [Some(Type::Address), Some(Type::Int)]
        };
        self.blocks.iter().any(pays)
    }
}

impl Block {
    /// Calls `visit` on every expression in the block, however deep.
    pub fn walk<'a>(&'a self, mut visit: impl FnMut(&'a Expr)) {
        self.body.iter().for_each(|statement| statement.each_expression(&mut |expr| expr.walk(&mut visit)));
    }

    /// Checks the arguments of a call. `written` are their expressions, if those are in the running text.
    pub fn accept(&self, arguments: &[Value], written: &[Expr]) -> Result<()> {
        accept(&self.name, &self.parameters, &self.required, arguments, written)
    }

    fn describe(&self, source: &str) -> BlockInfo {
        let mut info = BlockInfo {
            name: self.name.clone(),
            kind: self.kind,
            parameters: self.parameters.clone(),
            direct: self.kind == BlockKind::Instance && self.needs_instance.is_none(),
            reads_time: false,
            verifies: false,
            calls: Vec::new(),
            line: source[..self.span.range().start].matches('\n').count() + 1,
        };
        self.walk(|expr| match expr.kind {
            Kind::Time => info.reads_time = true,
            Kind::Verify => info.verifies = true,
            Kind::Call(name) => info.calls.push(CallInfo {
                target: expr.operands[0].span.quote(source),
                block: name.of(source).to_owned(),
                arguments: expr.operands.len() - 1,
            }),
            _ => {}
        });
        info
    }
}

fn accept(name: &str, parameters: &[Parameter], types: &[Option<Type>], given: &[Value], at: &[Expr]) -> Result<()> {
    require_count(name, parameters, given.len())?;
    for (index, (required, argument)) in types.iter().zip(given).enumerate() {
        if let Some(required) = required.as_ref().filter(|required| !required.admits(argument)) {
            let wanted = format!("{required} for `{}` of `{name}`", parameters[index].name);
            let fault = mismatch(&wanted, &argument.typed_brief());
            return Err(at.get(index).into_iter().fold(fault, |fault, expr| fault.at(expr.span)));
        }
    }
    Ok(())
}

fn require_count(name: &str, parameters: &[Parameter], given: usize) -> Result<()> {
    if parameters.len() == given {
        return Ok(());
    }
    let message = format!("`{name}` takes {}, and is given {given}", counted(parameters.len(), "argument"));
    let names = crate::value::Joined(parameters.iter().map(|parameter| &parameter.name), ", ");
    let hint = (!parameters.is_empty()).then(|| format!("its parameters are: {names}"));
    Err(Fault::new(Code::ArgumentCount, message).or_hint(hint))
}

/// What it is about the template as a whole that rules out direct calls.
fn needs_instance(template: &syntax::Template) -> Option<(Span, &'static str)> {
    let parallel = template.name.filter(|_| template.parallel).map(|name| (name, "the template is `parallel`"));
    let field = template.fields.iter().find(|field| field.per_instance);
    let constructor = template.blocks.iter().find(|block| block.kind == BlockKind::InstanceConstructor);
    parallel
        .or(field.map(|field| (field.name, "each instance has a field of its own")))
        .or(constructor.map(|block| (block.name, "instances have a constructor")))
}

fn describe_parameters(declared: &[Declaration], variables: &[Variable], source: &str) -> Vec<Parameter> {
    let describe = |(declared, variable): (&Declaration, &Variable)| Parameter {
        name: declared.name.of(source).to_owned(),
        ty: variable.ty.clone().or(variable.stands_alone.then_some(Type::Claims)),
        is_signers: variable.is_signers,
    };
    declared.iter().zip(variables).map(describe).collect()
}

fn block_name(block: &syntax::Block, source: &str) -> String {
    match block.kind {
        BlockKind::InstanceConstructor => "instance constructor".to_owned(),
        _ => block.name.of(source).to_owned(),
    }
}

/// Requires that names of one kind are few enough, and all differ.
fn require_distinct<N: Ord + std::fmt::Display>(what: &str, names: impl Iterator<Item = (N, Span)>) -> Result<()> {
    let mut seen = std::collections::BTreeMap::new();
    for (name, span) in names {
        if seen.len() == limits::MEMBERS {
            return Err(Fault::new(Code::TooMany, format!("there can be at most {} {what}", limits::MEMBERS)).at(span));
        }
        if let Some(&first) = seen.get(&name) {
            let fault = Fault::new(Code::Duplicate, format!("`{name}` is declared twice"));
            return Err(fault.at(span).noting(first, "first declared here"));
        }
        seen.insert(name, span);
    }
    Ok(())
}

impl Compiler<'_> {
    fn declare(&mut self, template: &syntax::Template, arguments: Option<&[Value]>) -> Result<()> {
        let text = self.text;
        let names =
            template.parameters.iter().map(|each| each.name).chain(template.fields.iter().map(|each| each.name));
        require_distinct("fields and template parameters", names.map(|name| (name.of(text), name)))?;
        require_distinct("blocks", template.blocks.iter().map(|block| (block_name(block, text), block.name)))?;
        for (index, parameter) in template.parameters.iter().enumerate() {
            self.members.insert(parameter.name.of(text), Member::Parameter(index));
            // `{}` and maps say too little of their type, so for them it is inferred from the uses.
            let argument = arguments.and_then(|arguments| arguments.get(index));
            let given = argument.filter(|value| **value != Type::Set.zero()).and_then(Value::plain_type);
            self.variables.push(Variable { ty: parameter.ty.clone().or(given), ..Variable::default() });
        }
        for (index, field) in template.fields.iter().enumerate() {
            let (name, per_instance) = (field.name.of(text), field.per_instance);
            self.members.insert(name, Member::Field(index));
            self.fields.push(FieldInfo { name: name.to_owned(), ty: field.ty.clone(), per_instance, constant: true });
        }
        Ok(())
    }

    fn block(&mut self, mut block: syntax::Block, needs_instance: Option<(Span, &'static str)>) -> Result<Block> {
        require_distinct("parameters", block.parameters.iter().map(|each| (each.name.of(self.text), each.name)))?;
        (self.block, self.acts_at, self.locals) = (Some(block.kind), None, Slots::new(Vec::new()));
        self.names.clear();
        let shared = self.variables.len();
        for parameter in &block.parameters {
            self.bind(&mut Binding { name: parameter.name, slot: 0 }, Known::Variable(self.variables.len()))?;
            let (ty, is_open) = (parameter.ty.clone(), parameter.ty.is_none());
            self.variables.push(Variable { ty, is_open, ..Variable::default() });
        }
        self.statements(&mut block.body)?;
        let variables = self.variables.split_off(shared);
        Ok(Block {
            name: block_name(&block, self.text),
            kind: block.kind,
            parameters: describe_parameters(&block.parameters, &variables, self.text),
            required: variables.into_iter().map(|variable| variable.ty).collect(),
            body: block.body,
            locals: self.locals.len(),
            span: block.name,
            needs_instance: needs_instance.or(self.acts_at.map(|span| (span, "this needs an instance to act as"))),
        })
    }
}
