//! The parser's cursor. The rules, one function each, are in the files beside this one.

use smallvec::SmallVec;

use super::{
    Span,
    lexer::{Token, tokens},
};
use crate::{
    fault::{Fault, Result},
    limits,
    report::Code,
};

pub(crate) struct Parser<'a> {
    pub(super) text: &'a str,
    /// Without comments. The last is `End`.
    tokens: SmallVec<[(Token, Span); 16]>,
    next: usize,
    nesting: usize,
}

impl<'a> Parser<'a> {
    /// Parses the whole of `text` by one rule.
    pub fn whole<T>(text: &'a str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if text.len() > limits::TEXT_BYTES {
            let message = format!("the text has {} bytes, and the most is {}", text.len(), limits::TEXT_BYTES);
            return Err(Fault::new(Code::TooMany, message));
        }
        let mut parser = Self { text, tokens: SmallVec::new(), next: 0, nesting: 0 };
        for (token, range) in tokens(text).filter(|(token, _)| *token != Token::Comment) {
            parser.tokens.push((token, Span::new(range)));
        }
        let end = parser.tokens.last().map_or(0, |(_, span)| span.range().end);
        parser.tokens.push((Token::End, Span::new(end..end)));
        let tree = rule(&mut parser)?;
        parser.expect(Token::End, "the end of the text")?;
        Ok(tree)
    }

    pub(super) fn peek(&self) -> Token {
        self.tokens[self.next].0
    }

    /// The token `distance` places after the next one.
    pub(super) fn ahead(&self, distance: usize) -> Token {
        self.tokens.get(self.next + distance).map_or(Token::End, |(token, _)| *token)
    }

    pub(super) fn word_ahead(&self, distance: usize) -> &'a str {
        self.tokens.get(self.next + distance).map_or("", |(_, span)| span.of(self.text))
    }

    pub(super) fn span(&self) -> Span {
        self.tokens[self.next].1
    }

    /// The span of the token that was taken last.
    pub(super) fn previous(&self) -> Span {
        self.tokens[self.next.saturating_sub(1)].1
    }

    pub(super) fn advance(&mut self) -> Span {
        let span = self.span();
        self.next = (self.next + 1).min(self.tokens.len() - 1);
        span
    }

    pub(super) fn eat(&mut self, token: Token) -> bool {
        let found = self.peek() == token;
        if found {
            self.advance();
        }
        found
    }

    pub(super) fn expect(&mut self, token: Token, wanted: &str) -> Result<Span> {
        if self.peek() == token { Ok(self.advance()) } else { Err(self.unexpected(wanted)) }
    }

    /// Takes the bracket that matches the one at `open`.
    pub(super) fn close(&mut self, token: Token, open: Span, wanted: &str) -> Result<Span> {
        self.expect(token, wanted).map_err(|fault| fault.noting(open, "this bracket is still open"))
    }

    pub(super) fn name(&mut self, wanted: &str) -> Result<Span> {
        if self.peek().is_keyword() {
            let hint = format!("`{}` is a keyword, so choose another name", self.word_ahead(0));
            return Err(self.unexpected(wanted).hint(hint));
        }
        if self.peek() == Token::Name { self.word(wanted) } else { Err(self.unexpected(wanted)) }
    }

    /// A name, where even a keyword may be one.
    pub(super) fn word(&mut self, wanted: &str) -> Result<Span> {
        if !self.peek().is_word() {
            return Err(self.unexpected(wanted));
        }
        if self.span().range().len() > limits::NAME_BYTES {
            let message = format!("a name can have at most {} characters", limits::NAME_BYTES);
            return Err(Fault::new(Code::TooMany, message).at(self.span()));
        }
        Ok(self.advance())
    }

    /// Adds the items between the next token, which is an opening bracket, and `close`. A last comma is allowed.
    pub(super) fn bracketed<T>(
        &mut self,
        close: Token,
        items: &mut Vec<T>,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Span> {
        let open = self.advance();
        while self.peek() != close {
            items.push(item(self)?);
            if !self.eat(Token::Comma) {
                break;
            }
        }
        let wanted = match close {
            Token::CloseRound => "`,` or `)`",
            Token::CloseSquare => "`,` or `]`",
            _ => "`,` or `}`",
        };
        self.close(close, open, wanted)
    }

    /// Every cycle among the rules passes through here, which bounds the stack.
    pub(super) fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting == limits::NESTING {
            return Err(self.too_nested());
        }
        self.nesting += 1;
        let tree = rule(self);
        self.nesting -= 1;
        tree
    }

    fn too_nested(&self) -> Fault {
        Fault::new(Code::TooDeep, format!("the text nests more than {} deep", limits::NESTING))
            .at(self.span())
            .hint("name the inner parts with `name = …`")
    }

    #[cold]
    pub(super) fn unexpected(&self, wanted: &str) -> Fault {
        let found = match self.peek() {
            Token::Invalid => return self.bad_character(),
            Token::End => "the end of the text".to_owned(),
            _ => format!("`{}`", self.span().quote(self.text)),
        };
        let hint = match (self.peek(), self.ahead(1)) {
            (Token::Bind, _) => Some("`==` compares, `:=` writes a field, and `name = …` names a value"),
            (Token::Not, Token::In) => Some("write `not x in s`"),
            (Token::Dot, Token::Dot) => Some("`...` stands for something left out; write it in full"),
            (Token::Star, _) if self.previous().of(self.text) == "/" => Some("a comment starts with `//`"),
            _ => None,
        };
        Fault::new(Code::Unexpected, format!("expected {wanted}, found {found}")).at(self.span()).or_hint(hint)
    }

    fn bad_character(&self) -> Fault {
        let character = self.text[self.span().range().start..].chars().next().unwrap_or_default();
        let hint = match character {
            '&' => Some("write `and`"),
            '|' => Some("write `or`"),
            '!' => Some("write `not`"),
            '#' => Some("a comment starts with `//`"),
            '\'' | '`' | '\u{2018}'..='\u{201f}' => Some("a string is written between straight double quotes"),
            '\u{feff}' => Some("this is a byte-order mark; remove it"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => Some("this only looks like `-`; type it again"),
            _ if character.is_whitespace() => Some("this only looks like a space; type it again"),
            _ if character.is_alphabetic() => {
                Some("names are written in ASCII; strings and comments may hold anything")
            }
            _ => None,
        };
        let message = format!("`{character}` (U+{:04X}) has no meaning in SETL", u32::from(character));
        Fault::new(Code::BadCharacter, message).at(self.span()).or_hint(hint)
    }
}
