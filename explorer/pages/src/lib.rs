//! The FastSet explorer: pages rendered on the server from a gateway's follower and index.
//!
//! All reading works without JavaScript. The scripts of `static/`, which the router serves too, add live updates and
//! signing through the REST API, so serve both routers at the root of one origin.
//!
//! ```no_run
//! use fastset_index::{Index, Queue};
//! use fastset_pages::Settings;
//! use fastset_proxy::Proxy;
//!
//! async fn serve(proxy: Proxy, index: Index, queue: Queue, api: axum::Router) -> std::io::Result<()> {
//!     let pages = fastset_pages::router(proxy, index, queue, Settings::default().development(true));
//!     axum::serve(tokio::net::TcpListener::bind("127.0.0.1:8080").await?, api.merge(pages)).await
//! }
//! ```

mod assets;
mod examples;
mod failure;
mod feed;
mod format;
mod frame;
mod history;
mod html;
mod names;
mod pages;
mod params;
mod parts;
mod record;
mod site;
mod story;
mod surveys;

use axum::{Router, middleware::map_response_with_state, response::Redirect, routing::get};
use fastset_index::{Index, Queue};
use fastset_proxy::Proxy;

pub use crate::site::Settings;
use crate::{
    failure::Failure,
    pages::{account, checkpoints, history_csv, home, lists, message, pending, playground, search, validators},
    site::Site,
};

/// Crawlers are kept from what is costly or endless.
const ROBOTS: &str = "User-agent: *\nDisallow: /*?\nDisallow: /*.csv\nDisallow: /*/lane\nDisallow: /v1/\n";

/// Every page, the files that they use, and a fallback that answers unknown paths with a page.
pub fn router(proxy: Proxy, index: Index, queue: Queue, settings: Settings) -> Router {
    let site = Site::new(proxy, index, queue, settings);
    Router::new()
        .route("/", get(home::page))
        .route("/messages", get(lists::messages))
        .route("/messages/{id}", get(message::page))
        .route("/messages/{id}/claims", get(message::claims))
        .route("/messages/{id}/effects/{number}", get(message::effect))
        .route("/pending", get(pending::page))
        .route("/accounts", get(lists::accounts))
        .route("/accounts/{address}", get(account::page))
        .route("/accounts/{address}/call", get(account::call::page))
        .route("/accounts/{address}/fields/{name}", get(account::fields::page))
        .route("/accounts/{address}/history.csv", get(history_csv::download))
        .route("/accounts/{address}/lane", get(account::lane::page))
        .route("/accounts/{address}/source", get(account::code::page))
        .route("/contracts", get(lists::contracts))
        .route("/claims", get(lists::claims))
        .route("/validators", get(validators::page))
        .route("/checkpoints", get(checkpoints::page))
        .route("/search", get(search::page))
        .route("/playground", get(playground::page))
        .route("/static/{*path}", get(assets::file))
        .route("/favicon.ico", get(async || Redirect::temporary(&assets::url("favicon.svg"))))
        .route("/robots.txt", get(ROBOTS))
        .fallback(async || Failure::no_such_page())
        .layer(map_response_with_state(site.clone(), frame::surround))
        .with_state(site)
}
