//! Templates: their headers, members and types.

use super::{Block, Declaration, Field, Parser, Span, Template, lexer::Token};
use crate::{
    BlockKind, Type,
    fault::{Fault, Result, did_you_mean},
    limits,
    report::Code,
};

impl Parser<'_> {
    /// file = template*
    pub fn file(&mut self) -> Result<Vec<Template>> {
        let mut templates = Vec::new();
        while self.peek() != Token::End {
            templates.push(self.header_and_members()?);
        }
        Ok(templates)
    }

    /// One template, where no other may follow.
    pub fn template(&mut self) -> Result<Template> {
        let template = self.header_and_members()?;
        self.no_header()?;
        Ok(template)
    }

    /// The members of `contract(members)`.
    pub fn members_in_place(&mut self) -> Result<Template> {
        let mut template = Template::default();
        self.members(&mut template)?;
        self.no_header()?;
        Ok(template)
    }

    fn no_header(&self) -> Result<()> {
        if !self.at_header() {
            return Ok(());
        }
        let fault = Fault::new(Code::Unexpected, "expected a field or block, found the header of a template");
        Err(fault.at(self.span()).hint("each template goes in a `template(…)` of its own; a field is `name : Type;`"))
    }

    /// template = "parallel"? name ("[" (declaration ",")* "]")? ":" member*
    fn header_and_members(&mut self) -> Result<Template> {
        let (start, mut template) = (self.span(), Template::default());
        template.parallel = self.at_parallel() && self.eat(Token::Name);
        if self.ahead(1) == Token::Colon && self.at_type(2) {
            let fault = Fault::new(Code::Unexpected, "expected the header of a template, found a field");
            return Err(fault.at(self.span()).hint("a template starts with its name and a colon, as in `COUNTER:`"));
        }
        template.name = Some(self.name("the name of a template")?);
        if self.peek() == Token::OpenSquare {
            self.bracketed(Token::CloseSquare, &mut template.parameters, Self::declaration)?;
        }
        if !self.eat(Token::Colon) {
            let fault = Fault::new(Code::Unexpected, "expected `:` after the template's header");
            return Err(fault.at(self.previous()).hint("a template starts with `NAME:` or `NAME[PARAMETER, …]:`"));
        }
        self.members(&mut template)?;
        Ok(Template { span: start.to(self.previous()), ..template })
    }

    fn at_parallel(&self) -> bool {
        self.word_ahead(0) == "parallel" && self.ahead(1) == Token::Name
    }

    /// `NAME:` and `name : Type;` differ only in what follows the colon.
    fn at_header(&self) -> bool {
        match (self.peek(), self.ahead(1)) {
            (Token::Name, Token::OpenSquare) => true,
            (Token::Name, Token::Colon) => !self.at_type(2),
            _ => self.at_parallel(),
        }
    }

    /// Whether a type, even a misspelt one, starts `distance` tokens ahead.
    fn at_type(&self, distance: usize) -> bool {
        match (self.ahead(distance), self.ahead(distance + 1)) {
            (Token::OpenRound, _) => true,
            (Token::Name, Token::Colon | Token::OpenRound) => false,
            (Token::Name, Token::OpenSquare | Token::Name) => Type::named(self.word_ahead(distance)).is_some(),
            (Token::Name, _) => true,
            _ => false,
        }
    }

    fn members(&mut self, template: &mut Template) -> Result<()> {
        loop {
            while self.eat(Token::Semicolon) {}
            if matches!(self.peek(), Token::End | Token::CloseRound) || self.at_header() {
                return Ok(());
            }
            self.member_of(template)?;
        }
    }

    /// member = "instance"? (field | constructor | block)
    fn member_of(&mut self, template: &mut Template) -> Result<()> {
        let start = self.span();
        let per_instance = self.ahead(1) != Token::Colon && self.eat(Token::Instance);
        match (self.peek(), self.ahead(1)) {
            (Token::Constructor, next) if next != Token::Colon => {
                template.blocks.push(self.constructor(start, per_instance)?);
            }
            (word, Token::OpenRound) if word.is_word() => template.blocks.push(self.block(per_instance)?),
            (word, Token::Colon) if word.is_word() => template.fields.push(self.field(per_instance)?),
            _ => {
                let hint = "a field is `name : Type;`, and a block is `name(parameters) { … }`";
                return Err(self.unexpected("a field, a constructor or a block").hint(hint));
            }
        }
        Ok(())
    }

    /// field = name ":" type ";"
    fn field(&mut self, per_instance: bool) -> Result<Field> {
        let name = self.name("the name of a field")?;
        self.advance();
        let ty = self.ty()?;
        match self.peek() {
            Token::Semicolon | Token::CloseRound | Token::End => Ok(Field { name, ty, per_instance }),
            Token::Less | Token::OpenSquare => Err(self.unexpected("`;`").hint("sets and lists hold any type")),
            Token::Assign => Err(self.unexpected("`;`").hint("a field starts at zero; set it in the constructor")),
            _ => Err(self.missing_semicolon()),
        }
    }

    /// constructor = "constructor" body
    fn constructor(&mut self, start: Span, per_instance: bool) -> Result<Block> {
        let name = start.to(self.advance());
        if self.peek() == Token::OpenRound {
            let hint = "a constructor has no parameters; give them to the template, as in `NAME[PARAMETER]:`";
            return Err(self.unexpected("`{`").hint(hint));
        }
        let kind = if per_instance { BlockKind::InstanceConstructor } else { BlockKind::Constructor };
        Ok(Block { name, kind, parameters: Vec::new(), body: self.body()? })
    }

    /// block = word "(" (declaration ",")* ")" body
    fn block(&mut self, per_instance: bool) -> Result<Block> {
        let (name, mut parameters) = (self.word("the name of a block")?, Vec::new());
        self.bracketed(Token::CloseRound, &mut parameters, Self::declaration)?;
        let kind = if per_instance { BlockKind::Instance } else { BlockKind::Contract };
        Ok(Block { name, kind, parameters, body: self.body()? })
    }

    /// declaration = name (":" type)?
    fn declaration(&mut self) -> Result<Declaration> {
        let name = self.name("the name of a parameter")?;
        let ty = if self.eat(Token::Colon) { Some(self.ty()?) } else { None };
        Ok(Declaration { name, ty })
    }

    pub fn ty(&mut self) -> Result<Type> {
        self.map_type(&mut 0)
    }

    /// type = plain ("->" type)?
    fn map_type(&mut self, maps: &mut usize) -> Result<Type> {
        let key = self.plain_type(maps)?;
        if !self.eat(Token::Arrow) {
            return Ok(key);
        }
        *maps += 1;
        if *maps > limits::MAP_DEPTH {
            let message = format!("a type can have at most {} arrows", limits::MAP_DEPTH);
            return Err(Fault::new(Code::TooDeep, message).at(self.previous()).hint("use a list as the key"));
        }
        Ok(Type::Map(key.into(), self.map_type(maps)?.into()))
    }

    /// plain = name | "(" type ")"
    fn plain_type(&mut self, maps: &mut usize) -> Result<Type> {
        if self.peek() == Token::OpenRound {
            let open = self.advance();
            let inner = self.nested(|parser| parser.map_type(maps))?;
            return self.close(Token::CloseRound, open, "`)`").map(|_| inner);
        }
        let name = self.name("a type")?;
        Type::named(name.of(self.text)).ok_or_else(|| {
            Fault::new(Code::UnknownName, format!("there is no type `{}`", name.of(self.text)))
                .at(name)
                .or_hint(did_you_mean(name.of(self.text), Type::PLAIN.iter().map(Type::name)))
                .hint("the types are Int, Bool, String, Bytes, Address, Set, List, Claims and `Key -> Value`")
        })
    }
}
