//! A wallet: named keys, an address book, pinned networks, and sending that survives crashes and lying gateways.
//!
//! ```no_run
//! use fastset_client::{Client, protocol::SecretKey, wallet::{Order, Wallet}};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let wallet = Wallet::open("my-wallet")?;
//! let alice = SecretKey::generate()?;
//! wallet.add_key("alice", &alice)?;
//! wallet.add_key("bob", &SecretKey::generate()?)?;
//!
//! let session = wallet.connect(Client::new("http://127.0.0.1:8080")?).await?;
//! let claims = wallet.book(Some(&session.network().id()))?.expand("transfer(bob, 25)");
//! let mut lane = session.lane(alice.address(), alice).await?;
//! let mut order = Order::new(claims);
//! order.key = Some("invoice 17".parse()?); // Sending it again, at any time, pays nothing more.
//! let outcome = lane.send(&order).await?;
//! println!("{} is {}", outcome.receipt.id, outcome.receipt.status.as_str());
//! # Ok(())
//! # }
//! ```

mod book;
mod delivery;
mod error;
mod evidence;
mod files;
mod keys;
mod lane;
mod lookup;
#[cfg(test)]
mod model;
mod nonce;
mod order;
mod outbox;
mod recovery;
mod register;
mod reports;
mod session;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

pub use book::{Book, Entry};
pub use error::Error;
use fastset_protocol::{Address, Digest, Genesis, Message, Network};
pub use lane::Lane;
pub use order::{MAX_ORDER_KEY_BYTES, Order, OrderKey, Outcome};
pub use recovery::{Recovered, Repair};
use serde::{Deserialize, Serialize};
pub use session::{Review, Session};

/// A wallet's folder. Any number of processes may have it open.
#[derive(Clone, Debug)]
pub struct Wallet {
    folder: PathBuf,
}

/// The contents of `wallet.json`, whose format is that of the whole folder.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    default_key: Option<String>,
    /// The network that each gateway's URL is pinned to.
    gateways: BTreeMap<String, Digest>,
    /// The names of users and templates, whose addresses mean the same on every network.
    names: BTreeMap<String, Address>,
    /// The names of contracts and instances, by the one network that has them.
    created_names: BTreeMap<Digest, BTreeMap<String, Address>>,
}

impl files::Stored for Settings {
    const NEWEST_FORMAT: u64 = 1;
}

impl Wallet {
    /// Opens a wallet, and makes it if there is none.
    pub fn open(folder: impl Into<PathBuf>) -> Result<Self, Error> {
        let wallet = Self { folder: folder.into() };
        if files::read::<Settings>(&wallet.settings_path())?.is_none() {
            wallet.update(|_| Ok(()))?;
        }
        Ok(wallet)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The network that a gateway is pinned to. `gateway` is as [`Client::url`](crate::Client::url) gives it.
    pub fn pinned(&self, gateway: &str) -> Result<Option<Network>, Error> {
        let Some(id) = self.settings()?.gateways.remove(gateway) else { return Ok(None) };
        let path = self.genesis_path(&id);
        let damaged = |reason: String| Error::Damaged { path: path.clone(), reason };
        let text = files::read_text(&path)?.ok_or_else(|| damaged("it is missing".into()))?;
        let network = Genesis::from_json(&text).and_then(Network::new).map_err(|error| damaged(error.to_string()))?;
        if network.id() == id { Ok(Some(network)) } else { Err(damaged("it is another network's genesis".into())) }
    }

    /// Pins a gateway to a network. What the wallet knows of any other network is kept.
    pub fn pin(&self, gateway: &str, network: &Network) -> Result<(), Error> {
        self.update(|settings| {
            files::write_text(&self.genesis_path(&network.id()), &files::pretty(network.genesis()))?;
            settings.gateways.insert(gateway.to_owned(), network.id());
            Ok(())
        })
    }

    /// The file that holds a pinned network's genesis.
    pub fn genesis_path(&self, network: &Digest) -> PathBuf {
        self.network_folder(network).join("genesis.json")
    }

    /// The unfinished messages in the lanes' files that can be read. It needs no gateway, and waits for no lock.
    ///
    /// They are those of the network that `gateway` is pinned to, or if it is not pinned, of every network.
    pub fn unfinished(&self, gateway: &str) -> Vec<Message> {
        let paths = self.networks_at(gateway).into_iter().flat_map(|network| self.lane_files(&network));
        let records = paths.filter_map(|path| outbox::Outbox::peek(&path).ok().flatten());
        records.filter_map(|record| record.unfinished().cloned()).collect()
    }

    /// The id of the message that an order key stands for. It looks where [`Wallet::unfinished`] does.
    pub fn ordered(&self, gateway: &str, key: &OrderKey) -> Result<Option<Digest>, Error> {
        let find = |network| register::Register::new(self, network).id(key).transpose();
        self.networks_at(gateway).into_iter().find_map(find).transpose()
    }

    /// The networks that a gateway may serve.
    fn networks_at(&self, gateway: &str) -> Vec<Digest> {
        if let Some(pinned) = self.settings().ok().and_then(|mut settings| settings.gateways.remove(gateway)) {
            return vec![pinned];
        }
        files::list(&self.folder.join("networks")).filter_map(|path| path.file_name()?.to_str()?.parse().ok()).collect()
    }

    fn lane_files(&self, network: &Digest) -> impl Iterator<Item = PathBuf> + use<> {
        let paths = files::list(&self.lanes_folder(network));
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "json"))
    }

    fn lanes_folder(&self, network: &Digest) -> PathBuf {
        self.network_folder(network).join("lanes")
    }

    fn network_folder(&self, network: &Digest) -> PathBuf {
        self.folder.join("networks").join(network.to_string())
    }

    fn settings_path(&self) -> PathBuf {
        self.folder.join("wallet.json")
    }

    fn settings(&self) -> Result<Settings, Error> {
        Ok(files::read(&self.settings_path())?.unwrap_or_default())
    }

    /// Changes the settings, while no other process can.
    fn update<T>(&self, change: impl FnOnce(&mut Settings) -> Result<T, Error>) -> Result<T, Error> {
        let _lock = files::Lock::wait_blocking(&self.folder.join("wallet.lock"))?;
        let mut settings = self.settings()?;
        let result = change(&mut settings)?;
        files::write(&self.settings_path(), &settings)?;
        Ok(result)
    }
}
