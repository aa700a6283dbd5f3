//! What can be done with SETL text alone, without a network or a state.

use std::{collections::BTreeSet, ops::Range, str::FromStr};

use crate::{
    Error, Outline, Type, Value, Verdict,
    compile::Program,
    independence,
    syntax::{
        BUILTINS, Created, Expr, Kind, Parser, Span, Statement, Template,
        lexer::{Token, tokens},
    },
};

pub(crate) fn compile(source: &str) -> Result<Program, Error> {
    Program::compile(source, false, None).map_err(|fault| fault.into_error(source))
}

/// Checks one template. A verdict of "proved" holds for any arguments; an unproved template may still give a proved
/// contract, once its arguments are known.
pub fn check(source: &str) -> Result<Verdict, Error> {
    let program = compile(source)?;
    Ok(independence::for_any_arguments(&program).verdict(&program))
}

/// The shape of one template.
pub fn outline(source: &str) -> Result<Outline, Error> {
    compile(source).map(|program| program.outline())
}

/// One template of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TemplateText<'a> {
    pub name: &'a str,
    /// Its text, from the comments directly above its header to its last member.
    pub source: &'a str,
    /// Where `source` is in the file.
    pub range: Range<usize>,
    /// The line of the file that `source` starts on, from 1.
    pub line: usize,
    column: usize,
}

impl TemplateText<'_> {
    /// The source after enough blank space that errors in it carry the file's lines and columns.
    pub fn in_place(&self) -> String {
        format!("{}{}{}", "\n".repeat(self.line - 1), " ".repeat(self.column - 1), self.source)
    }
}

/// Splits a `.setl` file into its templates. It checks only their syntax.
pub fn split_templates(file: &str) -> Result<Vec<TemplateText<'_>>, Error> {
    let templates = Parser::whole(file, Parser::file).map_err(|fault| fault.into_error(file))?;
    let (mut done, mut line, mut column) = (0..0, 1, 1);
    let text = |template: &Template| {
        let range = comments_above(file, done.end..template.span.range().start)..template.span.range().end;
        for character in file[done.start..range.start].chars() {
            (line, column) = if character == '\n' { (line + 1, 1) } else { (line, column + 1) };
        }
        done = range.clone();
        TemplateText {
            name: template.name.unwrap_or_default().of(file),
            source: &file[range.clone()],
            range,
            line,
            column,
        }
    };
    Ok(templates.iter().map(text).collect())
}

/// Where the run of whole comment lines at the end of `gap` starts.
fn comments_above(file: &str, gap: Range<usize>) -> usize {
    let mut lines = file[gap.clone()].split_inclusive('\n').rev().peekable();
    let indent = lines.next_if(|last| !last.ends_with('\n')).map_or(0, str::len);
    let (mut start, mut line_start) = (gap.end, gap.end - indent);
    for line in lines.take_while(|line| line.trim_start().starts_with("//")) {
        line_start -= line.len();
        // The gap's first line is the end of the template before.
        if line_start > gap.start || gap.start == 0 {
            start = line_start + line.len() - line.trim_start().len();
        }
    }
    start
}

/// What a stretch of SETL text is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Highlight {
    /// Space, or something that is not SETL.
    Plain,
    Comment,
    Keyword,
    Builtin,
    Type,
    Name,
    /// An `Int` or `Bytes`.
    Number,
    String,
    /// One whose checksum is good.
    Address,
    Punctuation,
}

impl Highlight {
    /// A lower-case word, fit for a CSS class.
    pub fn as_str(self) -> &'static str {
        ["plain", "comment", "keyword", "builtin", "type", "name", "number", "string", "address", "punctuation"]
            [self as usize]
    }
}

/// Spans that cover any text from end to end, in order.
pub fn highlight(text: &str) -> Vec<(Range<usize>, Highlight)> {
    let (mut spans, mut done, mut after_dot) = (Vec::new(), 0, false);
    for (token, range) in tokens(text).filter(|(token, _)| *token != Token::Invalid) {
        let word = &text[range.clone()];
        let class = match token {
            Token::Name if after_dot => Highlight::Name,
            Token::Name if matches!(word, "template" | "parallel") => Highlight::Keyword,
            Token::Name if BUILTINS.contains(&word) => Highlight::Builtin,
            Token::Name if Type::named(word).is_some() => Highlight::Type,
            Token::Name => Highlight::Name,
            Token::Address if word.parse::<fastset_protocol::Address>().is_ok() => Highlight::Address,
            Token::Address => Highlight::Plain,
            Token::Number => Highlight::Number,
            Token::String => Highlight::String,
            Token::Comment => Highlight::Comment,
            _ if token.is_keyword() => Highlight::Keyword,
            _ => Highlight::Punctuation,
        };
        spans.extend((done < range.start).then_some((done..range.start, Highlight::Plain)));
        (done, after_dot) = (range.end, token == Token::Dot);
        spans.push((range, class));
    }
    spans.extend((done < text.len()).then_some((done..text.len(), Highlight::Plain)));
    spans
}

/// Replaces each free name that `lookup` knows with its value, written so that it stays one value of its type.
///
/// The text may be a message, an expression, templates or a list of arguments. Nothing is replaced in a string or
/// comment, after a dot, or where the text itself declares or binds the name. Text that does not parse is returned as
/// it is, so that its error points at what was written.
///
/// ```
/// use fastset_setl::{Value, substitute};
///
/// let text = substitute(r#"claim(note, "note"); note = 1; note > 0"#, |_| Some(Value::from("a \"b\"")));
/// assert_eq!(text, r#"claim("a \"b\"", "note"); note = 1; note > 0"#);
/// ```
pub fn substitute(text: &str, mut lookup: impl FnMut(&str) -> Option<Value>) -> String {
    let mut names = FreeNames { text, bound: BTreeSet::new(), free: Vec::new() };
    if let Ok(statements) = Parser::whole(text, Parser::user_block) {
        names.statements(&statements, &BTreeSet::new());
    } else if let Ok(templates) = Parser::whole(text, Parser::file) {
        templates.iter().for_each(|template| names.template(template));
    } else if let Ok(arguments) = Parser::whole(text, Parser::arguments) {
        arguments.iter().for_each(|argument| names.expression(argument, &BTreeSet::new()));
    }
    names.free.sort_by_key(|name| name.range().start);
    let (mut result, mut done) = (String::new(), 0);
    for name in names.free {
        let Some(value) = lookup(name.of(text)) else { continue };
        result.push_str(&text[done..name.range().start]);
        let needs_brackets = matches!(value, Value::Claims(_)) || value.as_int().is_some_and(crate::Int::is_negative);
        result.push_str(&if needs_brackets { format!("({value})") } else { value.to_string() });
        done = name.range().end;
    }
    result + &text[done..]
}

struct FreeNames<'a> {
    text: &'a str,
    /// The present block's parameters and locals.
    bound: BTreeSet<&'a str>,
    free: Vec<Span>,
}

impl<'a> FreeNames<'a> {
    fn expression(&mut self, expr: &Expr, members: &BTreeSet<&str>) {
        expr.walk(&mut |part| match part.kind {
            Kind::Name(name) if !members.contains(name.of(self.text)) && !self.bound.contains(name.of(self.text)) => {
                self.free.push(name);
            }
            _ => {}
        });
    }

    fn statements(&mut self, statements: &[Statement], members: &BTreeSet<&str>) {
        for statement in statements {
            if let Statement::If { condition, then, otherwise } = statement {
                self.expression(condition, members);
                [then, otherwise].into_iter().for_each(|branch| self.statements(branch, members));
                continue;
            }
            statement.each_expression(&mut |expr| self.expression(expr, members));
            let binding = match statement {
                Statement::Let(binding, _) => Some(binding),
                Statement::Create(creation) => {
                    if let Created::Source(template) = &creation.what {
                        self.template(template);
                    }
                    creation.binding.as_ref()
                }
                _ => None,
            };
            self.bound.extend(binding.map(|binding| binding.name.of(self.text)));
        }
    }

    /// A template is closed: it sees none of the names of the message around it.
    fn template(&mut self, template: &Template) {
        let declared =
            template.parameters.iter().map(|each| each.name).chain(template.fields.iter().map(|each| each.name));
        let members = declared.map(|name| name.of(self.text)).collect();
        let outer = std::mem::take(&mut self.bound);
        for block in &template.blocks {
            self.bound = block.parameters.iter().map(|parameter| parameter.name.of(self.text)).collect();
            self.statements(&block.body, &members);
        }
        self.bound = outer;
    }
}

/// Reads a value that is written out in full, as `Display` writes it.
impl FromStr for Value {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let value = Parser::whole(text, Parser::argument).and_then(|expr| crate::run::constant(&expr, text));
        value.map_err(|fault| fault.into_error(text))
    }
}

impl FromStr for Type {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Parser::whole(text, Parser::ty).map_err(|fault| fault.into_error(text))
    }
}
