//! The playground. The server lays it out, and `static/playground.js` does the rest through the REST API.

use axum::extract::State;

use crate::{
    examples::{EXAMPLES, Example},
    failure::Failure,
    frame::Page,
    html::{Html, html, join, maybe, nothing, shorten, text},
    params::Params,
    parts::*,
    site::Site,
};

const FIRST_EXAMPLE: &str = "token";

/// Messages to start from, each with its label.
const PRESETS: [(&str, &str); 4] = [
    ("Payment", "transfer(bob, 10)"),
    ("Two at once", "// Both payments happen, or neither.\ntransfer(bob, 10);\ntransfer(carol, 20)"),
    ("Multi-sig", "// This waits until both have co-signed.\nverify({bob, carol}, 2);\ntransfer(bob, 100)"),
    ("Claim", "claim(\"temperature\", 21)"),
];

pub(crate) async fn page(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let name = params.get("example").unwrap_or(FIRST_EXAMPLE);
    let unknown = || Failure::missing("There is no such example", format!("None is named “{}”.", shorten(name, 40)));
    let example = EXAMPLES.iter().find(|example| example.name == name).ok_or_else(unknown)?;
    let can_sign = site.settings.development;
    let lead = match can_sign {
        true => "Try the network with throwaway keys and free money. The keys never leave this browser.",
        false => "Write a contract, and see whether it is safe to run in parallel.",
    };
    let top = if can_sign {
        boxed("halves with-scripts", [boxed("stack", [welcome(), keys()]), compose()])
    } else {
        no_signing()
    };
    let side = [verdict(), maybe(can_sign.then(|| deploy(example)))];
    let playground = html! {
        <div id="playground" class="stack">
            {no_scripts()}
            {top}
            <div class="split workshop">{editor(example)} {boxed("stack with-scripts", side)}</div>
            <div id="deployed" class="stack" hidden></div>
        </div>
    };
    Ok(Page::new("Playground", "/playground", [heading("Playground", lead, nothing()), playground]))
}

fn no_scripts() -> Html {
    let words = text("You can read the examples without it. Checking and signing happen in the browser.");
    boxed("without-scripts", [note(Tone::Info, "The playground needs JavaScript", words)])
}

fn no_signing() -> Html {
    let words = html! {
        "A browser is no place for keys that hold real money. Use the " {code("fastset")} " wallet here, or run "
        {code("fastset dev")} " to deploy and call contracts from this page."
    };
    note(Tone::Info, "Signing is offered on development networks only", words)
}

fn button(id: &str, class: &str, label: &str) -> Html {
    html! { <button type="button" id=id class=class disabled>{label}</button> }
}

/// A choice of keys, the button that sends, and the place for what came of it.
fn send_row(label: &str) -> Html {
    html! {
        <div class="row fields">{key_choice()} <button class="primary" disabled>{label}</button></div>
        {outcome(None)}
    }
}

fn welcome() -> Html {
    html! {
        <section class="card welcome">
            <div>
                <h2>"Settle your first payment"</h2>
                <p class="muted">"This makes and funds three keys, and has alice pay bob 25."</p>
            </div>
            {button("first-payment", "primary", "Send a first payment")}
            {outcome(Some("first-outcome"))}
        </section>
    }
}

fn keys() -> Html {
    let controls = boxed("row", [button("add-key", "slim", "Add a key"), button("forget-keys", "slim", "Forget all")]);
    let content = html! {
        <ul id="keys" class="lines keys"></ul>
        <div class="body">
            <p id="no-keys" class="muted">"Keys are made and funded when you first send something."</p>
            {controls}
            {outcome(Some("keys-outcome"))}
        </div>
    };
    card("Your keys", nothing(), content)
}

fn compose() -> Html {
    let presets = PRESETS.map(|(label, claims)| {
        html! { <button type="button" class="slim preset" data-claims=claims disabled>{label}</button> }
    });
    let first = text(PRESETS[0].1);
    let area = html! { <textarea id="claims" rows="5" autocapitalize="off" spellcheck="false">{first}</textarea> };
    let form = html! {
        <form id="compose" class="body">
            {boxed("row", presets)}
            {labelled("", "Claims. A key’s name stands for its address.", area)}
            {send_row("Sign and send")}
        </form>
    };
    card("Write a message", nothing(), form)
}

fn example_choice(current: &Example) -> Html {
    let groups = join([("Safe in parallel", false), ("Races, unsafe on purpose", true)].map(|(label, is_unsafe)| {
        let members = EXAMPLES.iter().filter(|example| example.is_unsafe() == is_unsafe);
        let titles: Vec<_> = members.map(|example| (example.name, example.title())).collect();
        let choices = options(titles.iter().map(|(name, title)| (*name, title.as_str())), current.name);
        html! { <optgroup label=label>{choices}</optgroup> }
    }));
    html! {
        <form class="row" action="/playground">
            <button type="button" id="undo" class="slim" hidden>"Undo my edits"</button>
            <select id="example" name="example" aria-label="Example">{groups}</select>
            <button class="without-scripts">"Show"</button>
        </form>
    }
}

fn deploy(example: &Example) -> Html {
    let arguments = html! {
        <label id="arguments-label">
            <span id="parameters">"Arguments"</span>
            <input id="arguments" class="mono" value=example.arguments.as_str() data-prelude=example.prelude.as_str()
                autocapitalize="off" spellcheck="false" />
        </label>
    };
    let others = (!example.prelude.is_empty())
        .then(|| html! { <p class="muted small">"The contracts that these arguments name are deployed with it."</p> });
    let form = html! { <form id="deploy" class="body">{arguments} {maybe(others)} {send_row("Deploy")}</form> };
    card("Deploy it", nothing(), form)
}

fn verdict() -> Html {
    card("Verdict", text("as you type"), html! { <div id="verdict" class="body" role="status"></div> })
}

fn editor(example: &Example) -> Html {
    let source = html! {
        <textarea id="source" aria-label="The contract’s source" autocapitalize="off" spellcheck="false">
            {text(example.source.trim_end())}
        </textarea>
    };
    let content = html! { <div class="editor">{listing(example.source, &[])} {source}</div> };
    card("Write a contract", example_choice(example), content)
}
