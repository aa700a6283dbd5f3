//! The REST API of a FastSet gateway: its routes, the admission of messages, its limits and its OpenAPI document.
//!
//! ```no_run
//! use fastset_api::{Api, Settings};
//! # async fn serve(proxy: fastset_proxy::Proxy, index: fastset_index::Index, queue: fastset_index::Queue)
//! # -> Result<(), Box<dyn std::error::Error>> {
//! let api = Api::start(proxy, index, queue, Settings::default());
//! let server = fastset_net::Server::bind("127.0.0.1:8080".parse()?)?;
//! server.serve(api.router(axum::Router::new()), Default::default()).await;
//! api.shutdown();
//! # Ok(()) }
//! ```

mod admission;
mod budget;
mod compression;
mod convert;
mod events;
mod extract;
mod faucet;
mod guard;
mod health;
mod history;
mod monitoring;
mod openapi;
mod reply;
mod routes;
mod settings;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    Router,
    http::{HeaderName, Method},
    middleware::from_fn_with_state,
};
use fastset_index::{Index, Queue};
use fastset_proxy::Proxy;
use fastset_validator::{Certified, Ledger, Place};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tower_http::cors::{Any, CorsLayer};

use self::{events::Events, faucet::Faucet, guard::Guard, health::Findings, reply::Result};
pub use self::{
    openapi::{OpenApiVersion, openapi},
    settings::{FaucetSettings, Limits, Settings},
};

const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(86_400);

/// A running API. Its background work ends when it is shut down, and not when it is dropped.
#[derive(Clone)]
pub struct Api(Arc<Gateway>);

/// What the routes and the background work share.
struct Gateway {
    proxy: Proxy,
    index: Index,
    queue: Queue,
    settings: Settings,
    guard: Guard,
    events: Arc<Events>,
    faucet: Option<Faucet>,
    findings: Findings,
    /// Tells the upkeep that a message has all its signatures, and could not be forwarded.
    stranded: Notify,
    stop: CancellationToken,
}

impl Api {
    /// Starts the background work. Call it inside a Tokio runtime.
    pub fn start(proxy: Proxy, index: Index, queue: Queue, settings: Settings) -> Self {
        let (faucet, teller) = settings.faucet.clone().map(|own| Faucet::new(own, settings.development)).unzip();
        let (guard, events) = (Guard::new(&settings), Arc::new(Events::new(index.clone())));
        let (stranded, stop) = (Notify::new(), CancellationToken::new());
        let findings = Findings::default();
        let gateway =
            Arc::new(Gateway { proxy, index, queue, settings, guard, events, faucet, findings, stranded, stop });
        gateway.declare_metrics();
        gateway.background(health::watch);
        gateway.background(async |gateway| gateway.events.run().await);
        gateway.background(admission::tend_queue);
        gateway.background(admission::adopt_flights);
        if let Some(teller) = teller {
            gateway.background(|gateway| teller.run(gateway));
        }
        Self(gateway)
    }

    /// The API's routes together with `pages`, which get the same limits, and answer every unknown path outside `/v1`.
    pub fn router(&self, pages: Router) -> Router {
        let gateway = || self.0.clone();
        // Nothing here is private, and no request carries credentials, so any site may call.
        let cors = CorsLayer::new().allow_origin(Any).allow_headers(Any).expose_headers(Any);
        let cors = cors.allow_methods([Method::GET, Method::POST]).max_age(PREFLIGHT_LIFETIME);
        let reading = Router::from(routes::reading()).merge(routes::unknown()).with_state(gateway());
        let reading = reading.merge(pages).layer(from_fn_with_state(gateway(), guard::read));
        // Receipts are mostly signatures, which do not shrink, and their path is the one that must be fast.
        let sending = Router::from(routes::sending()).with_state(gateway());
        let all = compression::compress(reading.merge(openapi::router())).merge(sending);
        all.method_not_allowed_fallback(routes::wrong_method)
            .layer((cors.vary::<[HeaderName; 0]>([]), from_fn_with_state(gateway(), guard::admit)))
    }

    /// Ends the background work, the event streams and the long polls. Nothing that was acknowledged is lost.
    pub fn shutdown(&self) {
        self.0.stop.cancel();
    }
}

impl Gateway {
    fn background<F: Future + Send + 'static>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F)
    where
        F::Output: Send,
    {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work(self.clone())));
    }

    /// Brings the follower level with the gateways that share the index, so that a read shows all that any of them
    /// has answered as settled.
    async fn level(&self) -> Result<()> {
        if self.index.is_shared() {
            self.index.sync().await?;
        }
        Ok(())
    }

    async fn ledger(&self) -> Result<Ledger> {
        self.level().await?;
        Ok(self.proxy.ledger())
    }

    /// The certificate for the nonce before this one, to send along to a validator that may be a moment behind.
    fn certificate_before(&self, (lane, nonce): Place) -> Result<Vec<Arc<Certified>>> {
        let ledger = self.proxy.ledger();
        let position = nonce.checked_sub(1).map(|last| ledger.position_at(&lane, last)).transpose()?.flatten();
        Ok(Vec::from_iter(position.map(|position| ledger.certified(position)).transpose()?.flatten()))
    }

    /// Runs SETL on the settled state, on one of a pool's threads.
    async fn evaluate<T: Send + 'static>(
        &self,
        pool: &budget::Pool,
        job: impl FnOnce(&fastset_setl::Engine, &dyn fastset_setl::State, &Ledger) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.level().await?;
        let proxy = self.proxy.clone();
        pool.run(move || {
            let ledger = proxy.ledger();
            ledger.with_state(|state| job(proxy.engine(), state, &ledger))?
        })
        .await
    }
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| u64::try_from(time.as_millis()).unwrap_or(u64::MAX))
}
