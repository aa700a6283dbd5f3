//! Tokens. Lexing never fails: what is not SETL becomes a token that the parser refuses.

use std::ops::Range;

use logos::{Lexer, Logos};

/// A word that starts with `fs1` and is at least this long is meant as an address, even if it is not a good one.
const SHORTEST_ADDRESS: usize = 16;

#[derive(Logos, Clone, Copy, Debug, PartialEq, Eq)]
#[logos(skip r"[ \t\r\n]+")]
pub(crate) enum Token {
    #[token("admit")]
    Admit,
    #[token("and")]
    And,
    #[token("constructor")]
    Constructor,
    #[token("contract")]
    Contract,
    #[token("else")]
    Else,
    #[token("empty")]
    Empty,
    #[token("false")]
    False,
    #[token("if")]
    If,
    #[token("in")]
    In,
    #[token("infinity")]
    Infinity,
    #[token("instance")]
    Instance,
    #[token("nil")]
    Nil,
    #[token("not")]
    Not,
    #[token("or")]
    Or,
    #[token("skip")]
    Skip,
    #[token("time")]
    Time,
    #[token("true")]
    True,
    /// Built-in functions are names too: they are special only before a bracket.
    #[regex("[A-Za-z_][A-Za-z0-9_]*'*")]
    Name,
    Address,
    /// An `Int` or `Bytes`, or an attempt at one.
    #[regex("[0-9][A-Za-z0-9_]*")]
    Number,
    // Strings and comments are scanned by hand, as the generated code may use stack for each character.
    #[token("\"", rest_of_string)]
    String,
    #[token("//", rest_of_line)]
    Comment,
    #[token("(")]
    OpenRound,
    #[token(")")]
    CloseRound,
    #[token("[")]
    OpenSquare,
    #[token("]")]
    CloseSquare,
    #[token("{")]
    OpenCurly,
    #[token("}")]
    CloseCurly,
    #[token(",")]
    Comma,
    #[token(";")]
    Semicolon,
    #[token(":")]
    Colon,
    #[token(".")]
    Dot,
    #[token("->")]
    Arrow,
    #[token("=")]
    Bind,
    #[token(":=")]
    Assign,
    #[token("+=")]
    PlusAssign,
    #[token("-=")]
    MinusAssign,
    #[token("+")]
    Plus,
    #[token("-")]
    Minus,
    #[token("*")]
    Star,
    #[token("/")]
    Slash,
    #[token("%")]
    Percent,
    #[token("==")]
    Equal,
    #[token("!=")]
    NotEqual,
    #[token("<")]
    Less,
    #[token("<=")]
    AtMost,
    #[token(">")]
    Greater,
    #[token(">=")]
    AtLeast,
    Invalid,
    End,
}

impl Token {
    pub fn is_keyword(self) -> bool {
        (self as u8) < Self::Name as u8
    }

    /// Any word may name a block.
    pub fn is_word(self) -> bool {
        self as u8 <= Self::Name as u8
    }
}

/// A string ends at its closing quote or, lacking one, with its line.
fn rest_of_string(lexer: &mut Lexer<Token>) {
    let rest = lexer.remainder().as_bytes();
    let mut escaped = false;
    let end = rest.iter().position(|&byte| {
        let ends = matches!(byte, b'\n' | b'\r') || (byte == b'"' && !escaped);
        escaped = byte == b'\\' && !escaped;
        ends
    });
    lexer.bump(end.map_or(rest.len(), |end| end + usize::from(rest[end] == b'"')));
}

fn rest_of_line(lexer: &mut Lexer<Token>) {
    lexer.bump(lexer.remainder().find(['\n', '\r']).unwrap_or(lexer.remainder().len()));
}

/// Every token, comments included.
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = (Token, Range<usize>)> {
    Token::lexer(text).spanned().map(move |(token, range)| match token {
        Ok(Token::Name) if is_address(&text.as_bytes()[range.clone()]) => (Token::Address, range),
        Ok(token) => (token, range),
        Err(()) => (Token::Invalid, range),
    })
}

fn is_address(word: &[u8]) -> bool {
    word.len() >= SHORTEST_ADDRESS && word[..3].eq_ignore_ascii_case(b"fs1")
}
