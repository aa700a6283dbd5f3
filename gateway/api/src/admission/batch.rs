//! A batch: different lanes go together, and one lane's messages one after another.

use fastset_models::{BatchResult, Code, Receipt, Status};
use fastset_protocol::Submission;
use futures_util::{StreamExt, stream::FuturesUnordered};

use super::Terms;
use crate::{
    Gateway,
    reply::{Failure, Result},
};

impl Gateway {
    /// A result for each submission, in order.
    pub(crate) async fn admit_batch(&self, submissions: Vec<Submission>, terms: Terms) -> Vec<BatchResult> {
        let mut results = vec![BatchResult { receipt: None, problem: None }; submissions.len()];
        let mut lanes = foldhash::HashMap::<_, Vec<_>>::default();
        lanes.reserve(submissions.len());
        for (place, submission) in submissions.into_iter().enumerate() {
            lanes.entry(submission.message.account).or_insert_with(|| Vec::with_capacity(1)).push((place, submission));
        }
        let mut lanes: FuturesUnordered<_> = lanes.into_values().map(|lane| self.admit_lane(lane, terms)).collect();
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

    async fn admit_lane(&self, lane: Vec<(usize, Submission)>, terms: Terms) -> Vec<(usize, Result<Receipt>)> {
        let mut outcomes = Vec::with_capacity(lane.len());
        // A nonce that is known to be still open. No later one can be sent, and the proxy need not find that out.
        let mut open = None;
        for (place, submission) in lane {
            let nonce = submission.message.nonce;
            if let Some(open) = open.filter(|open| nonce > *open) {
                outcomes.push((place, Err(not_sent(open))));
                continue;
            }
            let outcome = self.admit(submission, terms).await.map(|known| terms.receipt(known));
            open = match &outcome {
                Ok(receipt) => (!receipt.status.is_final()).then_some(nonce),
                Err(failure) => failure.0.expected_nonce,
            };
            outcomes.push((place, outcome));
        }
        outcomes
    }
}

fn not_sent(open: u64) -> Failure {
    let detail = format!("it was not sent, as nonce {open} has not settled: send it again once that has");
    let mut failure = Failure::new(Code::WrongNonce, detail);
    failure.0.expected_nonce = Some(open);
    failure
}
