//! `fastset deploy` and `call`, which write the SETL for the user.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context as _, bail};
use fastset_client::wallet::Book;
use fastset_protocol::Kind;
use fastset_setl::{Highlight, TemplateText, Type, Value};

use super::{
    Options,
    failure::Coded,
    send::{MAX_SOURCE_BYTES, amount},
    sending::{Draft, Names, Sending},
};
use crate::files;

#[derive(clap::Args)]
pub struct Deploy {
    /// A .setl file, or - for standard input
    file: PathBuf,
    /// The template's arguments, each a SETL expression such as 3, alice or '{alice, bob}'
    #[arg(allow_negative_numbers = true)]
    arguments: Vec<String>,
    /// Which of the file's templates, if it has several
    #[arg(long, value_name = "NAME")]
    template: Option<String>,
    /// Put the contract in the address book under this name
    #[arg(long)]
    name: Option<String>,
    /// Also create an instance of the contract, under this name
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// Settle the template alone, which --name then names
    #[arg(long, conflicts_with_all = ["arguments", "instance"])]
    no_contract: bool,
    #[command(flatten)]
    sending: Sending,
}

pub async fn deploy(args: Deploy, options: &Options) -> anyhow::Result<ExitCode> {
    args.sending.send(options, draft_deployment(&args, options).await).await
}

async fn draft_deployment(args: &Deploy, options: &Options) -> anyhow::Result<Draft> {
    let (file, text) = (args.file.display().to_string(), files::read_text(&args.file, MAX_SOURCE_BYTES)?);
    let unreadable = |error: fastset_setl::Error| {
        Coded(error.kind.as_str(), format!("{file} cannot be deployed\n{}", error.render(&file).trim_end()))
    };
    let templates = fastset_setl::split_templates(&text).map_err(unreadable)?;
    let template = choose(&templates, args.template.as_deref()).with_context(|| format!("cannot deploy {file}"))?;
    let context = options.connect().await?;
    let outline = fastset_setl::outline(&context.book.expand(&template.in_place())).map_err(unreadable)?;
    // A template's address is a hash of its text, which spaces that no editor shows should not change.
    let source: Vec<_> = template.source.lines().map(str::trim_end).collect();
    // The names end in a prime, which none in the address book does.
    let mut claims = format!("code' = template(\n{}\n)", context.book.expand(&source.join("\n")));
    let mut names = vec![args.name.clone()];
    if !args.no_contract {
        let parameters = outline.parameters.iter().map(|it| (it.name.as_str(), it.ty == Some(Type::String)));
        let arguments = arguments(&context.book, template.name, parameters.collect(), &args.arguments)?;
        let arguments = if arguments.is_empty() { arguments } else { format!("[{arguments}]") };
        claims += &format!(";\nmade' = contract(code'{arguments})");
        names.insert(0, None);
    }
    if args.instance.is_some() {
        claims += ";\ninstance(made')";
        names.push(args.instance.clone());
    }
    Ok(Draft { context, claims, names })
}

fn choose<'a>(templates: &'a [TemplateText<'a>], wanted: Option<&str>) -> anyhow::Result<&'a TemplateText<'a>> {
    let names = templates.iter().map(|template| template.name).collect::<Vec<_>>().join(", ");
    match (templates, wanted) {
        ([], _) => bail!("it holds no template"),
        ([only], None) => Ok(only),
        (_, None) => bail!("it holds {names}: choose one with --template"),
        (_, Some(wanted)) => {
            let found = templates.iter().find(|template| template.name == wanted);
            found.with_context(|| format!("it holds no template {wanted}, only {names}"))
        }
    }
}

#[derive(clap::Args)]
pub struct Call {
    /// The contract or instance, by name or address
    target: String,
    /// The block to run
    block: String,
    /// Its arguments, each a SETL expression. One for a String parameter needs no quotes of its own
    #[arg(allow_negative_numbers = true)]
    arguments: Vec<String>,
    /// First pay the target this much, in the same message
    #[arg(long, value_name = "AMOUNT", value_parser = amount)]
    fund: Option<u128>,
    #[command(flatten)]
    sending: Sending,
}

pub async fn call(args: Call, options: &Options) -> anyhow::Result<ExitCode> {
    args.sending.send(options, draft_call(&args, options).await).await
}

async fn draft_call(args: &Call, options: &Options) -> anyhow::Result<Draft> {
    let context = options.connect().await?;
    let target = context.book.resolve(&args.target)?;
    let blocks = match target.kind() {
        Kind::Contract => context.client().contract(&target).await?.blocks,
        Kind::Instance => context.client().instance(&target).await?.blocks,
        other => bail!("{} is a {}, and only contracts and instances have blocks", args.target, other.as_str()),
    };
    let Some(block) = blocks.iter().find(|block| block.name == args.block) else {
        let names: Vec<_> = blocks.iter().map(|block| block.name.as_str()).collect();
        bail!("{} has no block {}. Its blocks are: {}", args.target, args.block, names.join(", "));
    };
    let parameters = block.parameters.iter().map(|it| (it.name.as_str(), it.setl_type.as_deref() == Some("String")));
    let arguments = arguments(&context.book, &args.block, parameters.collect(), &args.arguments)?;
    let funding = args.fund.map(|amount| format!("transfer({target}, {amount}); ")).unwrap_or_default();
    let claims = format!("{funding}{target}.{}({arguments})", args.block);
    Ok(Draft { context, claims, names: Names::new() })
}

/// The text of an argument list. Each parameter is its name, and whether it is a `String`.
fn arguments(book: &Book, callee: &str, parameters: Vec<(&str, bool)>, given: &[String]) -> anyhow::Result<String> {
    if parameters.len() != given.len() {
        let names: Vec<_> = parameters.iter().map(|(name, _)| *name).collect();
        bail!("{callee}({}) takes {} argument(s), not {}", names.join(", "), names.len(), given.len());
    }
    let argument = |((name, is_string), text): (&(&str, bool), &String)| match text.parse() {
        Ok(Value::String(_)) if is_one_argument(text) => Ok(text.clone()),
        _ if *is_string => Ok(Value::String(text.as_str().into()).to_string()),
        _ if is_one_argument(text) => Ok(book.expand(text)),
        _ => bail!("the argument for {name} must be one SETL expression, with no comment: {text:?} is not"),
    };
    Ok(parameters.iter().zip(given).map(argument).collect::<anyhow::Result<Vec<_>>>()?.join(", "))
}

/// Whether the text stays inside its place in a list, so that a script's input cannot add statements to the block.
fn is_one_argument(text: &str) -> bool {
    let mut depth = 0usize;
    for (span, kind) in fastset_setl::highlight(text) {
        let piece = &text[span];
        match kind {
            Highlight::Comment => return false,
            Highlight::String if piece.parse::<Value>().is_ok() => continue,
            _ => {}
        }
        for character in piece.chars() {
            match character {
                '(' | '[' | '{' => depth += 1,
                ')' | ']' | '}' | ',' if depth == 0 => return false,
                ')' | ']' | '}' => depth -= 1,
                '"' => return false,
                _ => {}
            }
        }
    }
    depth == 0 && !text.trim().is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(text: &str, is_string: bool) -> Option<String> {
        arguments(&Book::default(), "block", vec![("x", is_string)], &[text.to_owned()]).ok()
    }

    #[test]
    fn an_argument_cannot_leave_its_place() {
        for text in ["-3", "{1, 2}", "\"a), b\"", "claim(1); claim(2, 3)"] {
            assert_eq!(written(text, false).as_deref(), Some(text));
        }
        for text in ["", "1); claim(2", "1, 2", "(1", "1 // rest", "\"open", "\"a\\\""] {
            assert_eq!(written(text, false), None, "{text}");
        }
    }

    #[test]
    fn a_string_parameter_takes_plain_text() {
        assert_eq!(written("Ünal \"U\"); x", true).unwrap(), r#""Ünal \"U\"); x""#);
        assert_eq!(written("12", true).unwrap(), r#""12""#);
        assert_eq!(written(r#""quoted""#, true).unwrap(), r#""quoted""#);
    }
}
