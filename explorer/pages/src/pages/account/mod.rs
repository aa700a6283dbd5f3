//! An account of any kind: a user, a contract, an instance or a template.

mod balances;
pub(crate) mod call;
pub(crate) mod code;
pub(crate) mod fields;
pub(crate) mod lane;

use axum::extract::{Path, State};
use fastset_index::{Count, CreationFilter, Error, Filter, MessageKind, PageRequest, ParkedFilter};
use fastset_protocol::{Address, Kind};
use fastset_setl::Description;

use super::{checkpoints, lists};
use crate::{
    failure::Failure,
    feed,
    format::grouped,
    frame::Page,
    history,
    html::{Html, html, join, maybe, nothing, quoted, shorten, text},
    names::Names,
    params::{self, Params},
    parts::*,
    record,
    site::{Site, Work},
};

const MAX_TITLE_CHARS: usize = 60;
/// How many rows a card has when it only gives a taste of another view.
const PREVIEW_ROWS: usize = 5;

/// The account that a page is about.
struct Subject {
    site: Site,
    params: Params,
    address: Address,
    /// A user has none.
    code: Option<Description>,
    names: Names,
}

/// The code at an address, which must have some.
async fn describe(site: &Site, address: Address) -> Result<Description, Failure> {
    site.catch_up().await;
    let described = site.setl(Work::Read, move |engine, state| engine.describe(state, &address)).await?;
    let advice = "A user has no code, and any other address has none until the message that creates it settles.";
    described.map_err(Failure::internal)?.ok_or_else(|| Failure::missing("There is no code at this address", advice))
}

pub(crate) async fn page(
    State(site): State<Site>,
    Path(address): Path<String>,
    params: Params,
) -> Result<Page, Failure> {
    let address = params::address(&address)?;
    let code = match address.kind() {
        Kind::User => None,
        // Money can be sent to an address before anything is created there, so it has a page all the same.
        _ => describe(&site, address).await.map(Some).or_else(Failure::unless_missing)?,
    };
    let related = code.iter().flat_map(|code| [Some(address), code.template, code.contract]).flatten();
    let names = Names::load(&site.index, related.collect()).await?;
    let subject = Subject { site, params, address, code, names };

    let views = subject.views();
    let view = chosen(&subject.params, "view", &views);
    let (figures, waiting, content) = (subject.figures().await?, subject.waiting().await?, subject.view(view).await?);
    let tabs = tabs(&account_path(&address), "view", &views, view);
    let check = checkpoints::balance_check(&subject.site, &address);
    let start =
        "The balance, nonce, tokens and contracts are whole. Earlier messages are not counted, listed or charted.";
    let notices = join([history::joining(&subject.site), history::notice(&subject.site, start), subject.notice()]);
    let parts = [subject.heading(), notices, live("figures", join([figures, waiting])), check, tabs, content];
    let name = subject.names.name(&address).map_or_else(|| subject.noun().to_owned(), |name| shorten(name, 32));
    let section = if address.kind() == Kind::User { "/accounts" } else { "/contracts" };
    let page = Page::new(format!("{name} {}", short_address(&address)), section, parts).live(Some(address));
    Ok(page.phase(if subject.code.is_some() { "code" } else { "plain" }))
}

fn count(count: Count) -> Html {
    text(grouped(count.value) + if count.is_capped { "+" } else { "" })
}

/// Gives `None` for a list that is still being filled, so that the rest of a page can be shown without it.
fn once_seeded<T>(read: Result<T, Error>) -> Result<Option<T>, Error> {
    match read {
        Err(Error::Seeding) => Ok(None),
        read => read.map(Some),
    }
}

impl Subject {
    fn noun(&self) -> &'static str {
        ["Account", "Contract", "Instance", "Template"][self.address.kind() as usize]
    }

    fn view_path(&self, view: &str) -> String {
        params::link(&account_path(&self.address), [("view", view)])
    }

    fn is_token(&self) -> bool {
        self.address.kind() == Kind::Contract && self.code.as_ref().is_some_and(|code| code.outline.is_token)
    }

    /// Whether it sends messages of its own.
    fn is_lane(&self) -> bool {
        let is_parallel = self.code.as_ref().is_some_and(|code| code.outline.parallel);
        self.address.kind() == Kind::User || (self.address.kind() == Kind::Instance && is_parallel)
    }

    fn views(&self) -> Vec<(&'static str, &'static str)> {
        let (overview, history, calls) = (("overview", "Overview"), ("history", "History"), ("calls", "Calls"));
        let (tokens, contracts, instances) =
            (("tokens", "Tokens held"), ("contracts", "Contracts"), ("instances", "Instances"));
        let holders = self.is_token().then_some(("holders", "Holders"));
        match (self.address.kind(), &self.code) {
            (Kind::User, _) => vec![history, tokens, contracts, instances],
            (_, None) => vec![history, tokens],
            (Kind::Template, _) => vec![overview, contracts, history],
            (Kind::Instance, _) => vec![overview, history, tokens],
            (Kind::Contract, _) => {
                [overview].into_iter().chain(holders).chain([calls, instances, history, tokens]).collect()
            }
        }
    }

    fn heading(&self) -> Html {
        let name = self.names.name(&self.address);
        let code = self.code.as_ref();
        let chips = [
            name.map(|_| chip(Tone::Plain, self.address.kind().as_str())),
            self.is_token().then(|| chip(Tone::Info, "token")),
            code.filter(|code| code.outline.parallel).map(|_| chip(Tone::Info, "parallel")),
            code.map(|code| code::verdict_chip(&code.verdict)),
            self.site.proxy.network().committee().index_of(&self.address).map(|_| chip(Tone::Info, "validator")),
        ];
        let title = name.map_or_else(|| text(self.noun()), |name| quoted(name, MAX_TITLE_CHARS));
        let title = join([title].into_iter().chain(chips.into_iter().flatten()));
        heading_with(identicon(&self.address), title, copyable(self.address), live_button())
    }

    fn notice(&self) -> Html {
        let words = "It may be on another network, or the message that creates it may not have settled.";
        let title = format!("No {} has been created at this address", self.address.kind().as_str());
        maybe(
            (self.address.kind() != Kind::User && self.code.is_none())
                .then(|| note(Tone::Waiting, &title, text(words))),
        )
    }

    /// The contracts or instances that a user owns, or that were made from this code.
    fn offspring(&self, kind: Kind) -> CreationFilter {
        match self.address.kind() {
            Kind::User => CreationFilter { owner: Some(self.address), ..CreationFilter::new(kind) },
            _ => CreationFilter { of: Some(self.address), ..CreationFilter::new(kind) },
        }
    }

    async fn figures(&self) -> Result<Html, Failure> {
        let summary = self.site.index.summary(&self.address).await?;
        let account = self.site.proxy.ledger().account(&self.address)?;
        let mut figures = vec![("Balance", amount(account.balance))];
        figures.extend(self.is_lane().then(|| ("Next nonce", text(grouped(account.nonce)))));
        let is_whole = history::start_ms(&self.site).is_none();
        figures.push((if is_whole { "Messages" } else { "Messages listed" }, count(summary.messages)));
        let made = match self.address.kind() {
            Kind::User | Kind::Template => Some(("Contracts", Kind::Contract)),
            Kind::Contract => Some(("Instances", Kind::Instance)),
            Kind::Instance => None,
        };
        if let Some((label, kind)) = made {
            let made = once_seeded(self.site.index.count_creations(&self.offspring(kind)).await)?;
            figures.push((label, made.map_or_else(|| muted("counting…"), count)));
        }
        let never = || muted(if is_whole { "never" } else { "not lately" });
        figures.push(("Last active", summary.last_ms.map_or_else(never, ago)));
        Ok(stats(figures))
    }

    /// Its own messages that have not settled, and others' that want its signature.
    async fn waiting(&self) -> Result<Html, Failure> {
        if !self.is_lane() {
            return Ok(nothing());
        }
        let (site, address) = (&self.site, self.address);
        let own = record::of_lane(site, address).await?;
        let wanting = ParkedFilter { verifier: Some(address), account: None };
        let wanting = record::awaiting(site, &wanting, PageRequest::first(PREVIEW_ROWS)).await?.items;
        let cards = [
            ("Not settled yet", own, link(&lane_path(&address), "Ask the validators →")),
            ("Awaiting its signature", wanting, link(&format!("/pending?verifier={address}"), "See all →")),
        ];
        let cards = cards.into_iter().filter(|(_, records, _)| !records.is_empty());
        Ok(join(cards.map(|(title, records, more)| card(title, more, feed::waiting(&records, site)))))
    }

    async fn view(&self, view: &str) -> Result<Html, Failure> {
        let (site, params) = (&self.site, &self.params);
        let listed = |title, rows| live("list", card(title, nothing(), rows));
        let none = |advice| empty("None yet", text(advice));
        Ok(match (view, &self.code) {
            ("overview", Some(code)) => code::overview(self, code).await?,
            ("holders", _) => live("list", balances::holders(self).await?),
            ("tokens", _) => listed("Tokens held", balances::holdings(self, None).await?),
            ("calls", _) => listed("Calls", self.calls(params.page()?, true).await?),
            ("contracts", _) => {
                let none = none("Contracts appear here when they are created.");
                listed("Contracts", lists::creations(site, params, &self.offspring(Kind::Contract), none).await?)
            }
            ("instances", _) => {
                let none = none("Instances appear here when they are created.");
                listed("Instances", lists::creations(site, params, &self.offspring(Kind::Instance), none).await?)
            }
            _ => self.history().await?,
        })
    }

    /// Messages that called this contract, or this instance, or any instance of this contract.
    async fn calls(&self, page: PageRequest, is_paged: bool) -> Result<Html, Failure> {
        let filter = Filter { kind: Some(MessageKind::Call), ..Filter::account(self.address) };
        let found = self.site.index.messages(&filter, page).await?;
        let names = feed::names_in(&self.site, &found.items, None).await?;
        let rows = unless_empty(&found.items, |items| feed::settled(items, &names, None));
        let title =
            if history::start_ms(&self.site).is_some() { "No calls since history starts" } else { "No calls yet" };
        let none = empty(title, text("They appear here as soon as they settle."));
        Ok(if is_paged { paged(&self.params, rows, found.next, none) } else { rows.unwrap_or(none) })
    }

    async fn history(&self) -> Result<Html, Failure> {
        let label = if history::start_ms(&self.site).is_some() { "As CSV" } else { "All as CSV" };
        let export = html! {
            <a class="button slim" href=format!("{}/history.csv", account_path(&self.address))>
                {icon(Icon::Download)} {label}
            </a>
        };
        let history = lists::history(&self.site, &self.params, Some(self.address), export).await?;
        let holdings = balances::holdings(self, Some(PREVIEW_ROWS)).await?;
        let holdings = card("Tokens held", link(&self.view_path("tokens"), "See all →"), holdings);
        let side = join([balances::chart(self).await?, holdings, self.owned().await?]);
        Ok(boxed("split", [history, live("side", side)]))
    }

    /// The newest of a user's contracts and instances.
    async fn owned(&self) -> Result<Html, Failure> {
        let mut cards = Vec::new();
        let kinds =
            [(Kind::Contract, "Contracts owned", "contracts"), (Kind::Instance, "Instances owned", "instances")];
        for (kind, title, view) in kinds.into_iter().filter(|_| self.address.kind() == Kind::User) {
            let owned = self.site.index.creations(&self.offspring(kind), PageRequest::first(PREVIEW_ROWS)).await;
            let owned = once_seeded(owned)?.map(|page| page.items).unwrap_or_default();
            let rows = owned.iter().map(|creation| named_address(&creation.address, creation.name.as_deref()));
            let more = link(&self.view_path(view), "See all →");
            cards.extend((!owned.is_empty()).then(|| card(title, more, list("lines", rows))));
        }
        Ok(join(cards))
    }
}
