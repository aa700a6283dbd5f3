//! Tells streams and polls of settled messages.
//!
//! One task reads each new message from the index once, keeps the latest in memory, and wakes only those who listen
//! to an account that it touches. A listener holds nothing but its position, so a slow one costs no memory and loses
//! nothing: when its position has left memory, it reads on from the index. Only the start of the history can
//! overtake it, and it is then told.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use fastset_index::{Error, Feed, Index, MAX_PAGE_ITEMS, Settled};
use fastset_protocol::Address;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use crate::{
    convert,
    reply::{Failure, Result},
};

/// How much of the latest history is kept in memory.
const RECENT_MESSAGES: usize = 8192;
const RECENT_BYTES: usize = 16 << 20;
/// A listener is given about this much at a time.
const CHUNK_BYTES: usize = 32 << 10;
/// How many messages a listener reads from the index at a time, and how many listeners may do so at once.
const CATCH_UP_MESSAGES: usize = 64;
const CATCHING_UP: usize = 2;
/// Under load, messages gather for this long, so that a listener wakes once for many.
const GATHER: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(500);

/// An account, or with `None` the whole network.
type Topic = Option<Address>;

pub(crate) struct Events {
    index: Index,
    shared: Mutex<Shared>,
    first_listener: Notify,
    catching_up: Semaphore,
}

#[derive(Default)]
struct Shared {
    /// For each topic with listeners, a position after which it has no message up to `head`.
    topics: HashMap<Topic, watch::Sender<u64>>,
    /// Every message after `tail`, up to `head`.
    recent: VecDeque<Arc<Event>>,
    recent_bytes: usize,
    tail: u64,
    head: u64,
}

struct Event {
    settled: Settled,
    accounts: Vec<Address>,
    /// Written when first asked for, and then shared.
    frame: OnceLock<Bytes>,
    weight: usize,
}

impl Event {
    fn new(settled: Settled) -> Self {
        let entry = &settled.entry;
        let mut accounts: Vec<_> = entry.effects.iter().flat_map(fastset_setl::Effect::touched).collect();
        accounts.push(entry.message.account);
        accounts.sort_unstable();
        accounts.dedup();
        let weight = convert::weight(entry);
        Self { settled, accounts, frame: OnceLock::new(), weight }
    }

    fn concerns(&self, topic: &Topic) -> bool {
        topic.is_none_or(|account| self.accounts.binary_search(&account).is_ok())
    }

    fn frame(&self) -> Bytes {
        self.frame.get_or_init(|| frame(&self.settled)).clone()
    }
}

/// JSON escapes every line end, so the data is always one line.
fn frame(settled: &Settled) -> Bytes {
    let mut bytes = format!("event: settled\nid: {}\ndata: ", settled.seq).into_bytes();
    let receipt = convert::listed(settled.entry.clone());
    serde_json::to_writer(&mut bytes, &receipt).expect("a receipt has only string keys");
    bytes.extend_from_slice(b"\n\n");
    bytes.into()
}

impl Events {
    pub fn new(index: Index) -> Self {
        Self {
            index,
            shared: Mutex::default(),
            first_listener: Notify::new(),
            catching_up: Semaphore::new(CATCHING_UP),
        }
    }

    /// Listens for the topic's messages after the position `after`.
    pub fn listen(self: &Arc<Self>, topic: Topic, after: u64) -> Listener {
        let mut shared = self.shared.lock();
        if shared.topics.is_empty() {
            let head = self.index.position();
            *shared = Shared { tail: head, head, ..Shared::default() };
            self.first_listener.notify_one();
        }
        let head = shared.head;
        let latest = shared.topics.entry(topic).or_insert_with(|| watch::Sender::new(head)).subscribe();
        Listener { events: self.clone(), topic, latest, position: after }
    }

    /// Follows the index whenever anyone listens. It never returns.
    pub async fn run(&self) {
        loop {
            self.first_listener.notified().await;
            let mut indexed = self.index.watch();
            while let Some(head) = self.head_if_wanted() {
                if *indexed.borrow_and_update() <= head {
                    // The time-out notices that the last listener has gone, so that the index may commit at leisure.
                    if let Ok(Err(_)) = tokio::time::timeout(RETRY, indexed.changed()).await {
                        tokio::time::sleep(RETRY).await;
                    }
                    continue;
                }
                match self.index.after(head, None, MAX_PAGE_ITEMS).await {
                    Ok(feed) if feed.items.len() == MAX_PAGE_ITEMS => self.publish(head, feed),
                    Ok(feed) => {
                        self.publish(head, feed);
                        tokio::time::sleep(GATHER).await;
                    }
                    Err(Error::Pruned(start)) => self.restart(start.seq),
                    Err(_) => tokio::time::sleep(RETRY).await,
                }
            }
        }
    }

    fn head_if_wanted(&self) -> Option<u64> {
        let shared = self.shared.lock();
        (!shared.topics.is_empty()).then_some(shared.head)
    }

    /// Goes on from the history's start. Every listener before it wakes, turns to the index, and is refused there.
    fn restart(&self, start: u64) {
        let mut shared = self.shared.lock();
        if shared.head < start {
            let topics = std::mem::take(&mut shared.topics);
            for topic in topics.values() {
                topic.send_replace(start);
            }
            *shared = Shared { topics, tail: start, head: start, ..Shared::default() };
        }
    }

    fn publish(&self, after: u64, feed: Feed) {
        let events: Vec<_> = feed.items.into_iter().map(|settled| Arc::new(Event::new(settled))).collect();
        let mut shared = self.shared.lock();
        if shared.head != after {
            return;
        }
        shared.head = feed.reached;
        if let Some(everything) = shared.topics.get(&None) {
            everything.send_replace(feed.reached);
        }
        for event in events {
            for topic in event.accounts.iter().filter_map(|account| shared.topics.get(&Some(*account))) {
                topic.send_replace(event.settled.seq);
            }
            shared.recent_bytes += event.weight;
            shared.recent.push_back(event);
        }
        while (shared.recent.len() > RECENT_MESSAGES || shared.recent_bytes > RECENT_BYTES)
            && let Some(oldest) = shared.recent.pop_front()
        {
            shared.recent_bytes -= oldest.weight;
            shared.tail = oldest.settled.seq;
        }
    }
}

/// One reader's place in a topic.
pub(crate) struct Listener {
    events: Arc<Events>,
    topic: Topic,
    latest: watch::Receiver<u64>,
    position: u64,
}

impl Listener {
    /// Waits until there may be something to read. It is safe to cancel.
    pub async fn ready(&mut self) {
        // The topic's sender lasts for as long as it has a listener.
        self.latest.wait_for(|latest| *latest > self.position).await.ok();
    }

    /// Passes over what is there to read.
    pub fn skip(&mut self) {
        self.position = self.position.max(*self.latest.borrow());
    }

    /// Moves past other topics' messages, if nothing is left to read, and tells the position.
    pub fn advance(&mut self) -> u64 {
        let shared = self.events.shared.lock();
        if *self.latest.borrow() <= self.position {
            self.position = self.position.max(shared.head);
        }
        self.position
    }

    /// The next messages as server-sent events. There may be none.
    pub async fn read(&mut self) -> Result<Bytes> {
        let mut frames = match self.take_recent() {
            Some(events) => events.iter().map(|event| event.frame()).collect(),
            None => self.take_indexed().await?,
        };
        Ok(if frames.len() == 1 { frames.remove(0) } else { frames.concat().into() })
    }

    fn take_recent(&mut self) -> Option<Vec<Arc<Event>>> {
        let shared = self.events.shared.lock();
        if self.position < shared.tail {
            return None;
        }
        let start = shared.recent.partition_point(|event| event.settled.seq <= self.position);
        let (mut taken, mut weight) = (Vec::new(), 0);
        for event in shared.recent.range(start..).filter(|event| event.concerns(&self.topic)) {
            weight += event.weight;
            if weight > CHUNK_BYTES && !taken.is_empty() {
                return Some(taken);
            }
            self.position = event.settled.seq;
            taken.push(event.clone());
        }
        self.position = self.position.max(shared.head);
        Some(taken)
    }

    async fn take_indexed(&mut self) -> Result<Vec<Bytes>> {
        let _turn = self.events.catching_up.acquire().await.map_err(Failure::internal)?;
        let feed = self.events.index.after(self.position, self.topic.as_ref(), CATCH_UP_MESSAGES).await?;
        if feed.reached <= self.position {
            return Err(Error::Behind.into());
        }
        let (mut frames, mut bytes) = (Vec::new(), 0);
        for settled in &feed.items {
            if bytes > 2 * CHUNK_BYTES {
                return Ok(frames);
            }
            let frame = frame(settled);
            (bytes, self.position) = (bytes + frame.len(), settled.seq);
            frames.push(frame);
        }
        self.position = feed.reached;
        Ok(frames)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut shared = self.events.shared.lock();
        // Swapped out under the lock, so that of two listeners that leave together the second sees itself last.
        self.latest = watch::channel(0).1;
        if shared.topics.get(&self.topic).is_some_and(watch::Sender::is_closed) {
            shared.topics.remove(&self.topic);
        }
    }
}
