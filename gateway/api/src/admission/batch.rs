//! A batch: different lanes go together, and one lane's messages one after another.

use std::sync::atomic::{AtomicUsize, Ordering};

use fastset_models::{BatchResult, Code, Receipt, Status};
use fastset_protocol::Submission;
use fastset_proxy::Progress;
use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{Known, Terms};
use crate::{
    Gateway, convert,
    reply::{Failure, Result},
};

/// A short message may have megabytes of effects, and a batch may repeat it. Past this size, receipts are brief.
const MAX_FULL_RECEIPTS_BYTES: usize = 8 << 20;
/// An address in JSON, with its comma.
const ADDRESS_BYTES: usize = 65;

impl Gateway {
    /// A result for each submission, in order.
    pub(crate) async fn admit_batch(&self, submissions: Vec<Submission>, terms: Terms) -> Vec<BatchResult> {
        let mut results = vec![BatchResult { receipt: None, problem: None }; submissions.len()];
        let mut lanes = foldhash::HashMap::<_, Vec<_>>::default();
        lanes.reserve(submissions.len());
        for (place, submission) in submissions.into_iter().enumerate() {
            lanes.entry(submission.message.account).or_insert_with(|| Vec::with_capacity(1)).push((place, submission));
        }
        let used_bytes = AtomicUsize::new(0);
        let mut lanes: FuturesUnordered<_> =
            lanes.into_values().map(|lane| self.admit_lane(lane, terms, &used_bytes)).collect();
        while let Some(outcomes) = lanes.next().await {
            for (place, outcome) in outcomes {
                match outcome {
                    Ok(receipt) => results[place].receipt = Some(receipt),
                    Err(failure) => results[place].problem = Some(*failure.0),
                }
            }
        }
        let mut statuses = results.iter().filter_map(|result| Some(result.receipt.as_ref()?.status));
        self.publish(statuses.find(|status| status.is_final()).unwrap_or(Status::Pending)).await;
        results
    }

    async fn admit_lane(
        &self,
        lane: Vec<(usize, Submission)>,
        terms: Terms,
        used_bytes: &AtomicUsize,
    ) -> Vec<(usize, Result<Receipt>)> {
        let mut outcomes = Vec::with_capacity(lane.len());
        // A nonce that is known to be still open. No later one can be sent, and the proxy need not find that out.
        let mut open = None;
        for (place, submission) in lane {
            let nonce = submission.message.nonce;
            if let Some(open) = open.filter(|open| nonce > *open) {
                outcomes.push((place, Err(not_sent(open))));
                continue;
            }
            let outcome = self.admit(submission, terms).await.map(|known| fitted_receipt(known, terms, used_bytes));
            open = match &outcome {
                Ok(receipt) => (!receipt.status.is_final()).then_some(nonce),
                Err(failure) => failure.0.expected_nonce,
            };
            outcomes.push((place, outcome));
        }
        outcomes
    }
}

/// A receipt, less its `effects` and `missing` once earlier ones have used up the room.
fn fitted_receipt(mut known: Known, terms: Terms, used_bytes: &AtomicUsize) -> Receipt {
    if used_bytes.load(Ordering::Relaxed) <= MAX_FULL_RECEIPTS_BYTES {
        used_bytes.fetch_add(weight_bytes(&known), Ordering::Relaxed);
        return terms.receipt(known);
    }
    match &mut known {
        // `created` is worked out from the effects.
        Known::Forwarded(Progress { entry: Some(entry), .. }) => entry.effects.retain(|one| one.created().is_some()),
        Known::Parked(parked) => parked.missing.clear(),
        _ => {}
    }
    Receipt { effects: None, ..terms.receipt(known) }
}

fn weight_bytes(known: &Known) -> usize {
    match known {
        Known::Forwarded(progress) => progress.entry.as_ref().map_or(0, convert::weight),
        Known::Parked(parked) => parked.missing.iter().map(|unmet| ADDRESS_BYTES * unmet.signers.len()).sum(),
        Known::Reserved(_) => 0,
    }
}

fn not_sent(open: u64) -> Failure {
    let detail = format!("it was not sent, as nonce {open} has not settled: send it again once that has");
    let mut failure = Failure::new(Code::WrongNonce, detail);
    failure.0.expected_nonce = Some(open);
    failure
}
