//! Expressions, from the loosest rule to the tightest.

use super::{Expr, Kind, Operator, Parser, Span, lexer::Token, literal};
use crate::{
    Int, Type, Value,
    compile::Reading,
    fault::{Fault, Result, counted},
    limits,
    report::Code,
};

fn leaf(kind: Kind, span: Span) -> Expr {
    Expr { kind, operands: Vec::new(), span, reading: Reading::Value, depth: 1 }
}

/// A flat `a + b + …` takes no stack to parse, but its tree is as deep as it is long, so depth is checked here.
fn node(kind: Kind, operands: Vec<Expr>, span: Span) -> Result<Expr> {
    let depth = 1 + operands.iter().map(|operand| operand.depth).max().unwrap_or(0);
    if usize::from(depth) > limits::TREE_DEPTH {
        let message = format!("the expression is more than {} operations deep", limits::TREE_DEPTH);
        return Err(Fault::new(Code::TooDeep, message).at(span).hint("name its parts with `name = …`"));
    }
    Ok(Expr { kind, operands, span, reading: Reading::Value, depth })
}

fn pair(kind: Kind, left: Expr, right: Expr) -> Result<Expr> {
    let span = left.span.to(right.span);
    node(kind, vec![left, right], span)
}

/// What to do with `step` inside a `Claims` value: an action stands as it is, and a value is applied.
fn as_action(step: Expr) -> Result<Expr> {
    let span = step.span;
    if step.kind.is_action() { Ok(step) } else { node(Kind::Apply, vec![step], span) }
}

impl Parser<'_> {
    /// arguments = argument ("," argument)*
    pub fn arguments(&mut self) -> Result<Vec<Expr>> {
        let mut arguments = vec![self.argument()?];
        while self.eat(Token::Comma) {
            arguments.push(self.argument()?);
        }
        Ok(arguments)
    }

    /// argument = expression | action (";" (action | expression))*
    pub fn argument(&mut self) -> Result<Expr> {
        let starts_with_skip = self.peek() == Token::Skip && self.ahead(1) == Token::Semicolon;
        let first = self.expression()?;
        if first.kind.is_action() || starts_with_skip { self.code(first) } else { Ok(first) }
    }

    fn code(&mut self, first: Expr) -> Result<Expr> {
        let start = first.span;
        let mut actions = vec![as_action(first)?];
        while self.eat(Token::Semicolon) {
            if matches!(self.peek(), Token::Comma | Token::CloseRound | Token::CloseSquare | Token::End) {
                break;
            }
            actions.push(as_action(self.expression()?)?);
        }
        node(Kind::Code, actions, start.to(self.previous()))
    }

    pub(super) fn expression(&mut self) -> Result<Expr> {
        self.nested(if self.at_lone_atom() { Self::atom } else { Self::disjunction })
    }

    /// A name or a literal with no operator after it need not pass down through every rule.
    fn at_lone_atom(&self) -> bool {
        matches!(self.peek(), Token::Name | Token::Number | Token::Address | Token::String)
            && matches!(self.ahead(1), Token::Semicolon | Token::Comma | Token::CloseRound | Token::CloseSquare)
    }

    /// One or more operands with operators between them, grouped from the left.
    fn chain(&mut self, operand: fn(&mut Self) -> Result<Expr>, operators: &[(Token, Operator)]) -> Result<Expr> {
        let mut left = operand(self)?;
        while let Some(&(_, operator)) = operators.iter().find(|(token, _)| *token == self.peek()) {
            self.advance();
            left = pair(Kind::Binary(operator), left, operand(self)?)?;
        }
        Ok(left)
    }

    /// disjunction = conjunction ("or" conjunction)*
    fn disjunction(&mut self) -> Result<Expr> {
        self.chain(Self::conjunction, &[(Token::Or, Operator::Or)])
    }

    /// conjunction = negation ("and" negation)*
    fn conjunction(&mut self) -> Result<Expr> {
        self.chain(Self::negation, &[(Token::And, Operator::And)])
    }

    /// negation = "not" negation | membership
    fn negation(&mut self) -> Result<Expr> {
        if self.peek() == Token::Not { self.prefixed(Kind::Not, Self::negation) } else { self.membership() }
    }

    fn prefixed(&mut self, kind: Kind, operand: fn(&mut Self) -> Result<Expr>) -> Result<Expr> {
        let start = self.advance();
        let operand = self.nested(operand)?;
        let span = start.to(operand.span);
        if let (Kind::Negate, Kind::Literal(Value::Int(number))) = (&kind, &operand.kind)
            && let Some(number) = number.finite()
        {
            return Ok(leaf(Kind::Literal(Int::new(-number).into()), span));
        }
        node(kind, vec![operand], span)
    }

    /// membership = comparison ("in" comparison)?
    fn membership(&mut self) -> Result<Expr> {
        let member = self.comparison()?;
        if self.eat(Token::In) { pair(Kind::In, member, self.comparison()?) } else { Ok(member) }
    }

    /// comparison = sum (("==" | "!=" | "<" | "<=" | ">" | ">=") sum)?
    fn comparison(&mut self) -> Result<Expr> {
        let left = self.sum()?;
        let Some(operator) = self.comparator() else { return Ok(left) };
        self.advance();
        let right = self.sum()?;
        if self.comparator().is_some() {
            return Err(self.chained_comparison());
        }
        pair(Kind::Binary(operator), left, right)
    }

    fn chained_comparison(&self) -> Fault {
        Fault::new(Code::Unexpected, "comparisons cannot be chained").at(self.span()).hint("write `a < b and b < c`")
    }

    fn comparator(&self) -> Option<Operator> {
        Some(match self.peek() {
            Token::Equal => Operator::Equal,
            Token::NotEqual => Operator::NotEqual,
            Token::Less => Operator::Less,
            Token::AtMost => Operator::AtMost,
            Token::Greater => Operator::Greater,
            Token::AtLeast => Operator::AtLeast,
            _ => return None,
        })
    }

    /// sum = product (("+" | "-") product)*
    fn sum(&mut self) -> Result<Expr> {
        self.chain(Self::product, &[(Token::Plus, Operator::Add), (Token::Minus, Operator::Subtract)])
    }

    /// product = unary (("*" | "/" | "%") unary)*
    fn product(&mut self) -> Result<Expr> {
        use Operator::{Divide, Multiply, Remainder};
        self.chain(Self::unary, &[(Token::Star, Multiply), (Token::Slash, Divide), (Token::Percent, Remainder)])
    }

    /// unary = "-" unary | postfix
    fn unary(&mut self) -> Result<Expr> {
        if self.peek() == Token::Minus { self.prefixed(Kind::Negate, Self::unary) } else { self.postfix() }
    }

    /// postfix = primary ("." word arguments? | "[" argument "]")*
    fn postfix(&mut self) -> Result<Expr> {
        let mut base = self.primary()?;
        loop {
            let suffix = match self.peek() {
                Token::Dot => Self::member,
                Token::OpenSquare => Self::index,
                _ => return Ok(base),
            };
            base = suffix(self, base)?;
        }
    }

    fn member(&mut self, base: Expr) -> Result<Expr> {
        if self.ahead(1) == Token::Dot {
            return Err(self.unexpected("an operator"));
        }
        self.advance();
        if self.peek() == Token::Number && matches!(base.kind, Kind::Literal(Value::Int(_))) {
            let fault = Fault::new(Code::BadLiteral, "there are only whole numbers").at(base.span.to(self.span()));
            return Err(fault.hint("count in a smaller unit, such as cents"));
        }
        let name = self.word("the name of a field or block")?;
        let (start, mut operands) = (base.span, vec![base]);
        if self.peek() != Token::OpenRound {
            return node(Kind::Member(name), operands, start.to(name));
        }
        let end = self.bracketed(Token::CloseRound, &mut operands, Self::argument)?;
        node(Kind::Call(name), operands, start.to(end))
    }

    fn index(&mut self, base: Expr) -> Result<Expr> {
        let open = self.advance();
        let key = self.argument()?;
        let span = base.span.to(self.close(Token::CloseSquare, open, "`]`")?);
        node(Kind::Index(None), vec![base, key], span)
    }

    /// primary = "(" argument ")" | list | braces | function | atom
    pub(super) fn primary(&mut self) -> Result<Expr> {
        match (self.peek(), self.ahead(1)) {
            (Token::OpenRound, _) => self.group(),
            (Token::OpenSquare, _) => self.list(),
            (Token::OpenCurly, _) => self.braces(),
            (Token::Name | Token::Contract | Token::Instance, Token::OpenRound) => self.function(),
            _ => self.atom(),
        }
    }

    fn group(&mut self) -> Result<Expr> {
        let open = self.advance();
        let mut inner = self.argument()?;
        inner.span = open.to(self.close(Token::CloseRound, open, "`)`")?);
        Ok(inner)
    }

    /// list = "[" (argument ",")* "]"
    fn list(&mut self) -> Result<Expr> {
        let (start, mut items) = (self.span(), Vec::new());
        let end = self.bracketed(Token::CloseSquare, &mut items, Self::argument)?;
        node(Kind::List, items, start.to(end))
    }

    /// braces = "{" (argument ",")* "}" | "{" (argument "->" argument ",")+ "}"
    fn braces(&mut self) -> Result<Expr> {
        let (start, mut operands, mut is_map) = (self.span(), Vec::new(), None);
        let end = self.bracketed(Token::CloseCurly, &mut Vec::new(), |parser| {
            operands.push(parser.argument()?);
            if *is_map.get_or_insert(parser.peek() == Token::Arrow) {
                parser.expect(Token::Arrow, "`->`")?;
                operands.push(parser.argument()?);
            }
            Ok(())
        })?;
        node(if is_map == Some(true) { Kind::Map } else { Kind::Set }, operands, start.to(end))
    }

    /// function = name "(" (argument ",")* ")"
    fn function(&mut self) -> Result<Expr> {
        let (name, mut operands) = (self.advance(), Vec::new());
        let builtin = Builtin::named(name, self.text)?;
        let span = name.to(self.bracketed(Token::CloseRound, &mut operands, Self::argument)?);
        builtin.applied_to(operands, span)
    }

    fn atom(&mut self) -> Result<Expr> {
        let span = self.span();
        let text = span.of(self.text);
        let value = |value: Result<Value>| value.map(Kind::Literal).map_err(|fault| fault.at(span));
        let kind = match self.peek() {
            Token::Name => return Ok(leaf(Kind::Name(span), self.word("a name")?)),
            Token::Address => value(literal::address(text))?,
            Token::Number => value(literal::number(text))?,
            Token::String => value(literal::string(text))?,
            Token::True | Token::False => Kind::Literal(Value::Bool(self.peek() == Token::True)),
            Token::Infinity => Kind::Literal(Int::INFINITY.into()),
            Token::Skip => Kind::Literal(Type::Claims.zero()),
            Token::Empty => Kind::Set,
            Token::Nil => Kind::List,
            Token::Time => Kind::Time,
            Token::Contract => Kind::Contract,
            Token::Instance => Kind::Instance,
            _ => return Err(self.unexpected("an expression")),
        };
        Ok(leaf(kind, self.advance()))
    }
}

/// The names that are built-in functions when a bracket follows.
pub(crate) const BUILTINS: [&str; 7] = ["transfer", "claim", "verify", "apply", "size", "balanceOf", "isSettled"];

struct Builtin {
    kind: Kind,
    usage: &'static str,
    arguments: std::ops::RangeInclusive<usize>,
}

impl Builtin {
    fn named(name: Span, text: &str) -> Result<Self> {
        let (kind, usage, arguments) = match name.of(text) {
            "transfer" => (Kind::Transfer, "transfer(to, amount)", 2..=2),
            "claim" => (Kind::Claim, "claim(value, …)", 1..=usize::MAX),
            "verify" => (Kind::Verify, "verify(signers, quorum)", 2..=2),
            "apply" => (Kind::Apply, "apply(code)", 1..=1),
            "size" => (Kind::Size, "size(collection)", 1..=1),
            "balanceOf" => (Kind::BalanceOf, "balanceOf(account)", 1..=1),
            "isSettled" => (Kind::IsSettled { has_issuer: false }, "isSettled(issuer, claim(value, …))", 1..=2),
            word @ ("template" | "contract" | "instance") => {
                let fault = Fault::new(Code::Misplaced, format!("`{word}(…)` must be a statement of its own"));
                return Err(fault.at(name).hint(format!("write `name = {word}(…);` in a message, then use the name")));
            }
            _ => return Err(Self::unknown(name, text)),
        };
        Ok(Self { kind, usage, arguments })
    }

    fn unknown(name: Span, text: &str) -> Fault {
        let fault = Fault::new(Code::Unexpected, format!("there is no function `{}`", name.quote(text))).at(name);
        match name.of(text) {
            "require" | "assert" => fault.hint("a guard is just a Bool expression: write `x > 0;`"),
            "while" | "for" => fault.hint("SETL has no loops"),
            word => fault
                .or_hint(crate::fault::did_you_mean(word, BUILTINS))
                .hint("a block is called on a contract or instance, as in `account.block(…)`"),
        }
    }

    fn applied_to(self, mut operands: Vec<Expr>, span: Span) -> Result<Expr> {
        let misused = |code, message: String, span| Fault::new(code, message).at(span);
        if !self.arguments.contains(&operands.len()) {
            let message = format!("expected `{}`, found {}", self.usage, counted(operands.len(), "argument"));
            return Err(misused(Code::ArgumentCount, message, span));
        }
        if !matches!(self.kind, Kind::IsSettled { .. }) {
            return node(self.kind, operands, span);
        }
        let mut code = operands.pop().expect("it has one or two");
        let (Kind::Code, [Expr { kind: Kind::Claim, operands: values, .. }]) = (&code.kind, &mut code.operands[..])
        else {
            return Err(misused(Code::Mismatch, format!("expected a claim, as in `{}`", self.usage), code.span));
        };
        let has_issuer = !operands.is_empty();
        operands.append(values);
        node(Kind::IsSettled { has_issuer }, operands, span)
    }
}
