//! Forms that call a contract's blocks. On any network a form writes out the message, for a wallet to sign. On a
//! development network a script can also sign it.

use axum::extract::{Path, State};
use fastset_protocol::{Kind, text::visible};
use fastset_setl::{BlockInfo, BlockKind, Description, Parameter, Type, Value};

use super::describe;
use crate::{
    failure::Failure,
    frame::Page,
    html::{Html, html, join, maybe, nothing, shorten, text},
    params::{self, Params},
    parts::*,
    site::Site,
};

/// How many fields the forms of one page have in all. A template may declare 65,536 parameters.
const MAX_FORM_FIELDS: usize = 300;

/// How a call reaches a block.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    /// The owner calls the account itself.
    Owner,
    /// Anyone calls an instance block on the contract.
    Direct,
    /// The caller needs an instance of the contract.
    OwnInstance,
}

impl Route {
    fn of(block: &BlockInfo, kind: Kind) -> Option<Self> {
        match (block.kind, kind) {
            (BlockKind::Contract, Kind::Contract | Kind::Template) | (BlockKind::Instance, Kind::Instance) => {
                Some(Self::Owner)
            }
            (BlockKind::Instance, _) => Some(if block.direct { Self::Direct } else { Self::OwnInstance }),
            _ => None,
        }
    }

    /// Its name in `static/signing.js`, and who may take it.
    fn words(self) -> (&'static str, &'static str) {
        [("owner", "owner only"), ("direct", "anyone"), ("own_instance", "through an instance")][self as usize]
    }
}

pub(super) fn type_of(parameter: &Parameter) -> String {
    parameter.ty.as_ref().map_or_else(|| "any type".to_owned(), Type::to_string)
}

fn routes(code: &Description) -> impl Iterator<Item = (&BlockInfo, Route)> {
    code.outline.blocks.iter().filter_map(|block| Some((block, Route::of(block, code.address.kind())?)))
}

/// The blocks that can be called, as far as a page has room for them.
fn callable(code: &Description) -> impl Iterator<Item = (&BlockInfo, Route)> {
    routes(code).scan(0, |fields, (block, route)| {
        *fields += 1 + block.parameters.len();
        (*fields <= MAX_FORM_FIELDS).then_some((block, route))
    })
}

fn signature(block: &BlockInfo, route: Route) -> Html {
    let names: Vec<_> = block.parameters.iter().map(|parameter| parameter.name.as_str()).collect();
    let parameters = shorten(&format!("({})", names.join(", ")), 80);
    html! { <code><b>{text(&block.name)}</b>{parameters}</code> " " {chip(Tone::Plain, route.words().1)} }
}

/// A template's blocks, which only its contracts can run.
pub(super) fn signatures(code: &Description) -> Html {
    let rows: Vec<_> = callable(code).map(|(block, route)| signature(block, route)).collect();
    maybe((!rows.is_empty()).then(|| card("Blocks", nothing(), list("lines", rows))))
}

fn argument(place: usize, parameter: &Parameter) -> Html {
    let example = match parameter.ty {
        Some(Type::Int) => "0",
        Some(Type::Bool) => "true or false",
        Some(Type::String) => "text, without quotes",
        Some(Type::Bytes) => "0x…",
        Some(Type::Address) => "fs1… or a key’s name",
        Some(Type::Set | Type::Map(..)) => "{a, b}",
        Some(Type::List) => "[a, b]",
        Some(Type::Claims) => "transfer(to, 1)",
        None => "a SETL value",
    };
    let (ty, is_required) = (type_of(parameter), parameter.ty != Some(Type::String));
    let field = html! {
        <input class="mono" name=format!("argument{place}") data-type=ty.as_str() placeholder=example
            required=is_required autocapitalize="off" spellcheck="false" />
    };
    labelled("long", &format!("{}: {ty}", parameter.name), field)
}

fn form(site: &Site, code: &Description, block: &BlockInfo, route: Route) -> Html {
    let arguments = join(block.parameters.iter().enumerate().map(|(place, parameter)| argument(place, parameter)));
    let deposit = (route != Route::Direct).then(|| {
        let field =
            html! { <input class="mono" name="deposit" inputmode="numeric" pattern="[0-9]*" placeholder="optional" /> };
        labelled(
            "long",
            if block.kind == BlockKind::Contract { "First pay the contract" } else { "First pay the instance" },
            field,
        )
    });
    let signing = site.settings.development.then(|| {
        html! { {key_choice()} <button class="primary send-call with-scripts">"Sign and send"</button> }
    });
    let owner = code.owner.filter(|_| route == Route::Owner).map(|owner| owner.to_string());
    let is_parallel = code.outline.parallel && block.kind == BlockKind::Instance;
    let content = join([
        hidden("block", &block.name),
        boxed("row fields", [arguments, maybe(deposit)]),
        boxed("row fields", [maybe(signing), html! { <button>"Write it out"</button> }]),
        outcome(None),
    ]);
    let form = html! {
        <form class="body" action=format!("{}/call", account_path(&code.address)) data-target=code.address.to_string()
            data-block=block.name.as_str() data-route=route.words().0 data-owner=owner data-parallel=is_parallel>
            {content}
        </form>
    };
    html! { <details class="block"><summary>{signature(block, route)}</summary>{form}</details> }
}

pub(super) fn forms(site: &Site, code: &Description) -> Html {
    let forms: Vec<_> = callable(code).map(|(block, route)| form(site, code, block, route)).collect();
    let shown = forms.len();
    let forms =
        if forms.is_empty() { empty("No blocks", text("It has nothing that can be called.")) } else { join(forms) };
    let aside = maybe((shown < routes(code).count()).then(|| text("The source has more")));
    html! { <div id="calls">{card("Call a block", aside, forms)}</div> }
}

/// The messages that make the call, each with the lane that sends it unless that is the caller's own.
fn messages(
    code: &Description,
    block: &BlockInfo,
    route: Route,
    params: &Params,
) -> Result<Vec<(String, Option<String>)>, Failure> {
    let arguments = block.parameters.iter().enumerate().map(|(place, parameter)| {
        let given = params.raw(&format!("argument{place}"));
        if parameter.ty == Some(Type::String) { Value::from(given).to_string() } else { given.trim().to_owned() }
    });
    let call = format!("{}({})", block.name, arguments.collect::<Vec<_>>().join(", "));
    let is_new = route == Route::OwnInstance;
    let target = if is_new { "mine".to_owned() } else { code.address.to_string() };
    let creation = is_new.then(|| format!("mine = instance({})", code.address));
    let deposit =
        params.parse::<u128>("deposit", "That is not an amount")?.map(|amount| format!("transfer({target}, {amount})"));
    let mut statements: Vec<_> = creation.into_iter().chain(deposit).collect();
    if !(code.outline.parallel && block.kind == BlockKind::Instance) {
        statements.push(format!("{target}.{call}"));
        return Ok(vec![(statements.join("; "), None)]);
    }
    let lane = if is_new { "NEW_INSTANCE".to_owned() } else { target };
    let preparation = (!statements.is_empty()).then(|| (statements.join("; "), None));
    Ok(preparation.into_iter().chain([(format!("{lane}.{call}"), Some(lane))]).collect())
}

/// The text as one word of a POSIX shell. A link can fill in the form, so the text may be a stranger's.
fn shell_word(text: &str) -> String {
    format!("'{}'", visible(text).replace('\'', r"'\''"))
}

/// The message that a form describes, and the command that sends it.
pub(crate) async fn page(
    State(site): State<Site>,
    Path(account): Path<String>,
    params: Params,
) -> Result<Page, Failure> {
    let code = describe(&site, params::address(&account)?).await?;
    let named = routes(&code).find(|(block, _)| params.get("block") == Some(&block.name));
    let unknown = || Failure::missing("There is no such block", "Choose one on the page of a contract or an instance.");
    let (block, route) = named.filter(|_| code.address.kind() != Kind::Template).ok_or_else(unknown)?;
    let cards = messages(&code, block, route, &params)?.into_iter().map(|(claims, lane)| {
        let lane = lane.map(|lane| format!("--lane {lane} ")).unwrap_or_default();
        let command = format!("fastset send {lane}{}", shell_word(&claims));
        let sending = html! { <div class="body sending"><p class="command">{copyable(command)}</p></div> };
        card("Message", nothing(), join([listing(&claims, &[]), sending]))
    });
    let advice = match route {
        Route::Owner => "Only its owner can send this.",
        Route::Direct => "Any account can send this.",
        Route::OwnInstance => "This creates an instance. If you have one already, call the block from its page.",
    };
    let title = format!("Call {}", block.name);
    let lead = html! { "On " {named_address(&code.address, code.outline.name.as_deref())} ". " {advice} };
    let caution = text("Read the message before you send it, above all if a link brought you here.");
    let parts =
        [heading_with(nothing(), text(&title), lead, nothing()), note(Tone::Info, "Nothing has been sent", caution)];
    Ok(Page::new(title, "/contracts", parts.into_iter().chain(cards)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_holds_the_claims_as_one_word() {
        assert_eq!(shell_word("x'; rm $(a)\u{1b}"), r"'x'\''; rm $(a)\u{1b}'");
    }
}
