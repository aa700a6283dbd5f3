//! Statements, in messages and in the blocks of templates.

use super::{Binding, Created, Creation, Parser, Span, Statement, Write, lexer::Token};
use crate::{
    Operation,
    fault::{Fault, Result},
    report::Code,
};

impl Parser<'_> {
    /// The claims of a message.
    pub fn user_block(&mut self) -> Result<Vec<Statement>> {
        self.statements(Token::End, true)
    }

    /// body = "{" statements "}"
    pub(super) fn body(&mut self) -> Result<Vec<Statement>> {
        let open = self.expect(Token::OpenCurly, "`{`")?;
        let statements = self.nested(|parser| parser.statements(Token::CloseCurly, false))?;
        self.close(Token::CloseCurly, open, "`}`")?;
        Ok(statements)
    }

    /// statements = (statement ";")*, where the `;` is optional at the end and after an `if`
    fn statements(&mut self, end: Token, may_create: bool) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        loop {
            while self.eat(Token::Semicolon) {}
            if self.peek() == end || self.peek() == Token::End {
                return Ok(statements);
            }
            if self.peek() == Token::If {
                statements.push(self.conditional()?);
                continue;
            }
            statements.push(self.statement(may_create)?);
            if ![end, Token::Semicolon, Token::End].contains(&self.peek()) {
                return Err(self.missing_semicolon());
            }
        }
    }

    /// When the next statement is on a later line, the place to point at is the end of this one.
    pub(super) fn missing_semicolon(&self) -> Fault {
        let end = self.previous().range().end;
        let starts_something = self.peek().is_word() || self.peek() == Token::Address;
        if !starts_something || !self.text[end..self.span().range().start].contains('\n') {
            return self.unexpected("`;`");
        }
        Fault::new(Code::Unexpected, format!("expected `;` before `{}`", self.span().quote(self.text)))
            .at(Span::new(end..end))
            .hint("add `;` at the end of the line")
    }

    /// statement = (name "=")? creation | name "=" expression | "admit" expression | expression (operator argument)?
    fn statement(&mut self, may_create: bool) -> Result<Statement> {
        let binding = self.binding()?;
        let creates = matches!(self.word_ahead(0), "template" | "contract" | "instance");
        if creates && self.ahead(1) == Token::OpenRound {
            return self.creation(binding, may_create).map(|creation| Statement::Create(Box::new(creation)));
        }
        match binding {
            Some(binding) => self.expression().map(|value| Statement::Let(binding, value)),
            None if self.eat(Token::Admit) => self.expression().map(Statement::Admit),
            None => self.guard_or_write(),
        }
    }

    fn binding(&mut self) -> Result<Option<Binding>> {
        if !self.peek().is_word() || self.ahead(1) != Token::Bind {
            return Ok(None);
        }
        let name = self.name("a name")?;
        self.advance();
        Ok(Some(Binding { name, slot: 0 }))
    }

    fn guard_or_write(&mut self) -> Result<Statement> {
        if matches!(self.peek(), Token::CloseRound | Token::CloseSquare | Token::CloseCurly | Token::Else) {
            return Err(self.unexpected("a statement"));
        }
        let place = self.expression()?;
        let Some(operation) = self.write_operator() else { return Ok(Statement::Bare(place)) };
        let operand = self.expression()?;
        let span = place.span.to(operand.span);
        Ok(Statement::Write(Box::new(Write { place, operation, operand, span })))
    }

    /// operator = ":=" | "+=" | "-=" | "min" "=" | "max" "="
    fn write_operator(&mut self) -> Option<Operation> {
        let (operation, tokens) = match (self.peek(), self.ahead(1)) {
            (Token::Assign, _) => (Operation::Assign, 1),
            (Token::PlusAssign, _) => (Operation::Add, 1),
            (Token::MinusAssign, _) => (Operation::Subtract, 1),
            (Token::Name, Token::Bind) if self.word_ahead(0) == "min" => (Operation::Min, 2),
            (Token::Name, Token::Bind) if self.word_ahead(0) == "max" => (Operation::Max, 2),
            _ => return None,
        };
        for _ in 0..tokens {
            self.advance();
        }
        Some(operation)
    }

    /// conditional = "if" "(" expression ")" body ("else" (conditional | body))?
    fn conditional(&mut self) -> Result<Statement> {
        self.advance();
        let open = self.expect(Token::OpenRound, "`(` and a condition")?;
        let condition = self.expression()?;
        self.close(Token::CloseRound, open, "`)`")?;
        let then = self.body()?;
        let otherwise = match (self.eat(Token::Else), self.peek()) {
            (false, _) => Vec::new(),
            (true, Token::If) => vec![self.nested(Self::conditional)?],
            (true, _) => self.body()?,
        };
        Ok(Statement::If { condition, then, otherwise })
    }

    /// creation = "template" "(" template ")" | "contract" "(" (members | application) ")" | "instance" "(" expression ")"
    fn creation(&mut self, binding: Option<Binding>, may_create: bool) -> Result<Creation> {
        let (word, open) = (self.advance(), self.advance());
        if !may_create {
            let message = format!("`{}(…)` cannot be used inside a template or an `if`", word.of(self.text));
            return Err(Fault::new(Code::Misplaced, message).at(word).hint("only a message's own statements create"));
        }
        let mut what = match word.of(self.text) {
            "template" => Created::Source(self.template()?),
            "contract" if self.at_members() => Created::Source(self.members_in_place()?),
            "contract" => self.application()?,
            _ => Created::Instance(self.expression()?),
        };
        let close = self.close(Token::CloseRound, open, "`)`")?;
        if let Created::Source(template) = &mut what {
            let inside = &self.text[open.range().end..close.range().start];
            let start = close.range().start - inside.trim_ascii_start().len();
            template.span = Span::new(start..start + inside.trim_ascii().len());
        }
        Ok(Creation { binding, what, span: word.to(close) })
    }

    fn at_members(&self) -> bool {
        let starts_member = self.peek().is_word() && matches!(self.ahead(1), Token::Colon | Token::OpenRound);
        let starts_otherwise = matches!(self.peek(), Token::Instance | Token::Constructor | Token::CloseRound);
        (starts_member && self.word_ahead(0) != "template") || starts_otherwise
    }

    /// application = primary ("[" (argument ",")* "]")?
    fn application(&mut self) -> Result<Created> {
        let mut operands = vec![self.primary()?];
        if self.peek() == Token::OpenSquare {
            self.bracketed(Token::CloseSquare, &mut operands, Self::argument)?;
        }
        Ok(Created::Contract(operands))
    }
}
