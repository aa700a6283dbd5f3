//! What a gateway can and cannot tell when it lacks the start of the log.
//!
//! A missing message may have been pruned, or have come in a snapshot. So absence from the log proves nothing there,
//! and no answer may let a sender conclude that its message did not settle.

use std::time::Duration;

use fastset_index::HistoryStart;
use fastset_models::{Code, HistoryInfo, Joining, JoiningStage};
use fastset_protocol::{Certificate, Digest};
use fastset_validator::{Ledger, Place, Reply, Request};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;

use crate::{
    Gateway,
    reply::{Failure, Result},
};

/// How long validators get to supply a certificate that this gateway lacks.
const FETCH_TIMEOUT: Duration = Duration::from_secs(1);
const ELSEWHERE: &str = "an archive gateway has it";
const STRANDED: &str = "the gateway is an archive, and the validators have pruned messages that it lacks: restore \
    its folder from another archive, or turn `archive` off so that it joins from a snapshot";

/// What has become of a lane's nonce.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    /// Nothing has settled for it.
    Open,
    Known(Digest),
    /// It is used, by a message from before the log's start.
    Unknown,
}

pub(crate) fn holder(ledger: &Ledger, (lane, nonce): Place) -> Result<Holder> {
    let next = ledger.account(&lane)?.nonce;
    if nonce >= next {
        return Ok(Holder::Open);
    }
    let id = match ledger.position_at(&lane, nonce)? {
        Some(position) => ledger.entry(position)?.map(|entry| entry.id),
        None if nonce + 1 == next => ledger.last_id(&lane)?,
        None => None,
    };
    Ok(id.map_or(Holder::Unknown, Holder::Known))
}

/// The answer for an id that is nowhere to be found.
pub(crate) fn unknown_id(ledger: &Ledger) -> Result<Failure> {
    let start = ledger.log_start()?;
    if start.position == 0 {
        return Ok(Failure::not_found("this gateway knows no such message"));
    }
    let detail = format!(
        "this gateway cannot tell whether that message has settled, as its history starts at {}: \
         do not pay again before you have looked at the lane's nonce, or asked an archive gateway",
        utc(start.time_ms)
    );
    Ok(Failure::new(Code::Pruned, detail))
}

/// The answer for a nonce that is used, and whose message is gone.
pub(crate) fn pruned_nonce(ledger: &Ledger, nonce: u64) -> Result<Failure> {
    let start = utc(ledger.log_start()?.time_ms);
    let detail =
        format!("a message settled for nonce {nonce} before this gateway's history starts, at {start}: {ELSEWHERE}");
    Ok(Failure::new(Code::Pruned, detail))
}

/// The answer for a part of a list or a stream that is before the start.
pub(crate) fn before_start(start: HistoryStart) -> Failure {
    let detail = format!(
        "that is before this gateway's history starts, at {} and after event {}: {ELSEWHERE}",
        utc(start.time_ms),
        start.seq
    );
    Failure::new(Code::Pruned, detail)
}

fn utc(time_ms: u64) -> String {
    let time = i64::try_from(time_ms).ok().and_then(|time_ms| jiff::Timestamp::from_millisecond(time_ms).ok());
    time.map_or_else(|| format!("{time_ms} ms"), |time| time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string())
}

/// How far the follower has got in joining, and the same in words.
pub(crate) fn describe(joining: fastset_proxy::Joining) -> (Joining, String) {
    use fastset_proxy::Joining as Follower;
    let of_checkpoint = |stage, time_ms| {
        let mut joining = Joining::new(stage);
        joining.checkpoint_time = Some(time_ms);
        joining
    };
    match joining {
        Follower::Fetching { time_ms, fetched_rows, rows } => {
            let mut joining = of_checkpoint(JoiningStage::Fetching, time_ms);
            joining.fetched_rows = Some(fetched_rows);
            joining.rows = Some(rows);
            let time = utc(time_ms);
            (
                joining,
                format!("the gateway is joining: it has {fetched_rows} of the {rows} rows of the snapshot of {time}"),
            )
        }
        Follower::Installing { time_ms } => {
            let words = format!("the gateway is joining: it installs the snapshot of {}", utc(time_ms));
            (of_checkpoint(JoiningStage::Installing, time_ms), words)
        }
        Follower::Stranded => (Joining::new(JoiningStage::Stranded), STRANDED.to_owned()),
        _ => (Joining::new(JoiningStage::Fetching), "the gateway is joining".to_owned()),
    }
}

impl Gateway {
    /// It waits for nothing, as it is asked while the gateway is not ready.
    pub(crate) fn history(&self) -> Result<HistoryInfo> {
        let ledger = self.proxy.ledger();
        let log = ledger.log_start()?;
        let lists = self.index.history_start();
        let mut info = HistoryInfo::default();
        info.height = ledger.height()?;
        info.first_position = log.position;
        info.events_after = lists.seq;
        info.starts_at = (log.position > 0 || !lists.is_whole()).then(|| log.time_ms.max(lists.time_ms));
        info.summary = match info.starts_at {
            Some(time_ms) => format!("history starts at {}, and the state is whole", utc(time_ms)),
            None => "history starts at genesis".to_owned(),
        };
        let seeding = self.index.is_seeding().then(|| {
            (Joining::new(JoiningStage::Seeding), "the lists of accounts and contracts are being filled".to_owned())
        });
        if let Some((joining, words)) = self.proxy.joining().map(describe).or(seeding) {
            info.joining = Some(joining);
            info.summary = if info.starts_at.is_some() { format!("{words}; {}", info.summary) } else { words };
        }
        Ok(info)
    }

    /// Refuses to say that something has not settled while the follower is known to be a whole snapshot behind.
    pub(crate) fn check_joined(&self) -> Result<()> {
        self.proxy.joining().map_or(Ok(()), |joining| Err(Failure::overloaded(describe(joining).1)))
    }

    /// The first good certificate for a place that any validator supplies in time.
    pub(crate) async fn fetch_certificate(&self, place: Place) -> Option<Certificate> {
        let network = self.proxy.network();
        let ask = |validator| self.proxy.ask(validator, Request::Fetch(vec![place]));
        let mut replies: FuturesUnordered<_> = (0..network.committee().size()).map(ask).collect();
        let first_good = async {
            while let Some(reply) = replies.next().await {
                let Ok(Reply::Certificates(found)) = reply else { continue };
                let Some(certificate) = found.first().map(|certified| certified.to_certificate()) else { continue };
                let message = &certificate.message;
                if (message.account, message.nonce) == place && network.committee().check(&certificate).is_ok() {
                    return Some(certificate);
                }
            }
            None
        };
        timeout(FETCH_TIMEOUT, first_good).await.ok().flatten()
    }
}
