//! What surrounds every page: the document, the navigation and the security headers.

use axum::{
    extract::State,
    http::{HeaderValue, StatusCode, header},
    response::{self, IntoResponse, Response},
};
use fastset_protocol::Address;
use leptos::prelude::RenderHtml;

use crate::{
    assets,
    failure::Failure,
    html::{self, Html, html, join, maybe, shorten},
    parts::{Icon, icon},
    site::Site,
};

/// Nothing inline and nothing from elsewhere, so markup that slipped past the escaping could still run no code.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const SECTIONS: [(&str, &str); 7] = [
    ("/messages", "Messages"),
    ("/pending", "Pending"),
    ("/accounts", "Accounts"),
    ("/contracts", "Contracts"),
    ("/claims", "Claims"),
    ("/validators", "Validators"),
    ("/playground", "Playground"),
];

/// A page's own content. [`surround`] makes it a document.
#[derive(Clone)]
pub(crate) struct Page {
    title: String,
    /// The path of the section that the navigation marks.
    section: &'static str,
    main: String,
    status: StatusCode,
    /// The account whose settlements can change the page, or an empty string for all. A page without it never changes.
    watch: Option<String>,
    /// When this changes, live updates replace the whole page and not only its live regions.
    phase: Option<&'static str>,
    search: String,
}

impl Page {
    pub(crate) fn new(title: impl Into<String>, section: &'static str, parts: impl IntoIterator<Item = Html>) -> Self {
        let (title, main) = (title.into(), join(parts).to_html());
        Self { title, section, main, status: StatusCode::OK, watch: None, phase: None, search: String::new() }
    }

    /// Keeps the page current as messages settle: all of them, or those of one account.
    pub(crate) fn live(self, account: Option<Address>) -> Self {
        Self { watch: Some(account.map(|account| account.to_string()).unwrap_or_default()), ..self }
    }

    pub(crate) fn phase(self, phase: &'static str) -> Self {
        Self { phase: Some(phase), ..self }
    }

    pub(crate) fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Leaves this text in the search box.
    pub(crate) fn searched(self, text: &str) -> Self {
        Self { search: shorten(text, 200), ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let mut response = self.status.into_response();
        response.extensions_mut().insert(self);
        response
    }
}

/// Puts the frame round a [`Page`], turns the framework's plain refusals into pages, and sets the headers of all.
pub(crate) async fn surround(State(site): State<Site>, mut response: Response) -> Response {
    let status = response.status();
    let refusal = || status.is_client_error().then(|| Failure::refused(status).page());
    if let Some(page) = response.extensions_mut().remove::<Page>().or_else(refusal) {
        let (mut head, _) = response.into_parts();
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.remove(header::CONTENT_TYPE);
        head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        response = (head, response::Html(document(&site, page))).into_response();
    }
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

fn document(site: &Site, page: Page) -> String {
    let (top, footer, main) = (top(site, &page), footer(site), Html::new(page.main));
    let head = head(&page.title, page.section);
    html::document(html! {
        <html lang="en">
            {head}
            <body data-watch=page.watch data-phase=page.phase>
                <a class="skip" href="#content">"Skip to the content"</a>
                {top}
                <main id="content" class="wrap">{main}</main>
                {footer}
            </body>
        </html>
    })
}

fn head(title: &str, section: &str) -> Html {
    let title = format!("{} · FastSet", shorten(title, 80));
    let sheets = ["base.css", "parts.css"].into_iter().chain((section == "/playground").then_some("playground.css"));
    let sheets = join(sheets.map(|name| html! { <link rel="stylesheet" href=assets::url(name) /> }));
    html! {
        <head>
            <meta charset="utf-8" />
            <meta name="viewport" content="width=device-width, initial-scale=1" />
            <title>{title}</title>
            <link rel="icon" href=assets::url("favicon.svg") />
            {sheets}
            <script src=assets::url("theme.js")></script>
            <script type="module" src=assets::url("explorer.js")></script>
        </head>
    }
}

fn top(site: &Site, page: &Page) -> Html {
    let links = join(SECTIONS.map(|(path, name)| {
        html! { <a href=path aria-current=(path == page.section).then_some("true")>{name}</a> }
    }));
    let development = site.settings.development.then(|| {
        html! { <span class="network" title="A development network: its money is worthless">"dev"</span> }
    });
    let search = html! {
        <form class="search" role="search" action="/search">
            {icon(Icon::Search)}
            <input id="search" name="q" value=page.search.as_str() aria-label="Search" placeholder="Id, address or name"
                autocomplete="off" autocapitalize="off" spellcheck="false" enterkeyhint="search" />
            <kbd class="with-scripts" aria-hidden="true">"/"</kbd>
        </form>
    };
    html! {
        <header class="top">
            <div class="wrap">
                <a class="brand" href="/">{icon(Icon::Logo)} "FastSet"</a>
                {maybe(development)}
                <nav aria-label="Sections">{links}</nav>
                {search}
                <button type="button" class="theme with-scripts" aria-label="Switch between light and dark">
                    {icon(Icon::Theme)}
                </button>
            </div>
        </header>
    }
}

fn footer(site: &Site) -> Html {
    let network = site.proxy.network();
    let id = network.id().to_string();
    html! {
        <footer>
            <div class="wrap">
                <p>
                    "Network " {html::quoted(&network.genesis().name, 60)} " "
                    <a class="mono" href="/validators" title=id.as_str()>{&id[..12]}</a>
                </p>
                <p>
                    <a href="/checkpoints">"Checkpoints"</a> " · "
                    <a href="/docs">"REST API"</a> " · FastSet " {env!("CARGO_PKG_VERSION")}
                </p>
            </div>
        </footer>
    }
}
