//! What the validators hold for a lane, asked in the background and remembered briefly.
//!
//! A survey takes as long as the slowest validator, so a page shows the last answer rather than wait for a new one.
//! However many people look, the validators are asked about a bounded number of lanes at a bounded rate.

use std::{collections::HashMap, sync::Arc, time::Duration};

use fastset_proxy::{LaneView, Proxy};
use fastset_validator::Place;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, timeout_at},
};

const MAX_LANES: usize = 64;
const REFRESH_AFTER: Duration = Duration::from_secs(2);
const FORGET_AFTER: Duration = Duration::from_secs(10);

struct Survey {
    asked_at: Instant,
    asking: JoinHandle<()>,
    latest: watch::Sender<Option<Arc<LaneView>>>,
}

#[derive(Default)]
pub(crate) struct Surveys(Mutex<HashMap<Place, Survey>>);

impl Surveys {
    /// The latest view of a lane at this nonce. If there is none yet, this waits for one until `deadline`.
    pub(crate) async fn view(&self, proxy: &Proxy, place: Place, deadline: Instant) -> Option<Arc<LaneView>> {
        let mut latest = self.subscribe(proxy, place)?;
        timeout_at(deadline, latest.wait_for(Option::is_some)).await.ok()?.ok()?.clone()
    }

    fn subscribe(&self, proxy: &Proxy, place: Place) -> Option<watch::Receiver<Option<Arc<LaneView>>>> {
        let is_current = |survey: &Survey, age| !survey.asking.is_finished() || survey.asked_at.elapsed() < age;
        let mut surveys = self.0.lock();
        surveys.retain(|_, survey| is_current(survey, FORGET_AFTER));
        let latest = match surveys.get(&place) {
            Some(survey) if is_current(survey, REFRESH_AFTER) => return Some(survey.latest.subscribe()),
            Some(survey) => survey.latest.clone(),
            None if surveys.len() < MAX_LANES => watch::Sender::new(None),
            None => return None,
        };
        let (proxy, answer, receiver) = (proxy.clone(), latest.clone(), latest.subscribe());
        let asking = tokio::spawn(async move {
            if let Ok(view) = proxy.lane(place.0).await {
                answer.send_replace(Some(Arc::new(view)));
            }
        });
        surveys.insert(place, Survey { asked_at: Instant::now(), asking, latest });
        Some(receiver)
    }
}
