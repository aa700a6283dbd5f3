//! The pages over a real validator, proxy and index, on a network with fees and real money. What takes a browser is
//! in `e2e/browser`.

mod exports;
mod history;
mod pages;

use std::{sync::Arc, time::Duration};

use axum::{Router, body::Body, http::Request, response::Response};
use fastset_index::{Index, Location, Queue, QueueLimits};
use fastset_pages::Settings;
use fastset_protocol::{Address, Allocation, Fees, Genesis, Message, Network, SecretKey, Submission};
use fastset_proxy::{Limits, Proxy};
use fastset_validator::{Entry, Link, Validator};
use tempfile::TempDir;
use tower::ServiceExt;

const FUNDS: u128 = 100_000;
const FEE: u128 = 2;
const TOKEN: &str = include_str!("../../examples/token.setl");

struct Explorer {
    router: Router,
    proxy: Proxy,
    index: Index,
    queue: Queue,
    alice: SecretKey,
    bob: Address,
    _folder: TempDir,
}

impl Explorer {
    async fn start(settings: Settings) -> Self {
        Self::with_limits(settings, Limits::default()).await
    }

    async fn with_limits(settings: Settings, limits: Limits) -> Self {
        let [validator, alice, bob] = [1, 2, 3].map(|seed| SecretKey::from_seed([seed; 32]));
        let mut genesis =
            Genesis::new([validator.address()], vec![Allocation { address: alice.address(), amount: FUNDS }]);
        genesis.fees = Fees { base: FEE, recipient: validator.address(), ..Fees::NONE };
        let network = Network::new(genesis).unwrap();
        let folder = TempDir::new().unwrap();
        let validator = Validator::start(&folder.path().join("validator"), network.clone(), validator, limits).unwrap();
        let links: Vec<Arc<dyn Link>> = vec![Arc::new(validator)];
        let proxy = Proxy::start(&folder.path().join("proxy"), network.clone(), links, limits).unwrap();
        let location = Location::Folder(folder.path().into());
        let index = Index::start(&location, proxy.clone()).await.unwrap();
        let queue = Queue::open(&location, &network, QueueLimits::default()).await.unwrap();
        let router = fastset_pages::router(proxy.clone(), index.clone(), queue.clone(), settings);
        Self { router, proxy, index, queue, alice, bob: bob.address(), _folder: folder }
    }

    fn sign(&self, claims: &str) -> Submission {
        let (network, account) = (self.proxy.network().id(), self.alice.address());
        let nonce = self.proxy.ledger().account(&account).unwrap().nonce;
        Message { network, account, nonce, time: 0, claims: claims.to_owned() }.sign(&self.alice)
    }

    async fn settle(&self, claims: &str) -> Entry {
        self.proxy.submit(self.sign(claims), Duration::from_secs(60)).await.unwrap().entry.unwrap()
    }

    async fn deploy(&self, source: &str, arguments: &str) -> Address {
        let entry = self.settle(&format!("T = template({source}); contract(T{arguments})")).await;
        entry.effects.iter().filter_map(|effect| effect.created()).next_back().unwrap()
    }

    async fn request(&self, path: &str) -> Response {
        self.router.clone().oneshot(Request::get(path).body(Body::empty()).unwrap()).await.unwrap()
    }

    /// The body of a page that must answer with this status.
    async fn get(&self, status: u16, path: &str) -> String {
        let (head, body) = self.request(path).await.into_parts();
        let body = String::from_utf8(axum::body::to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
        assert_eq!(head.status, status, "{path}: {body}");
        assert!(head.headers.contains_key("content-security-policy"), "{path}");
        body
    }
}
