//! Locked lanes, and their recovery by rounds.

use axum::extract;
use fastset_models::{LaneState, LaneStatus, Recovery, RecoveryChoice, Rival};
use fastset_net::Client;
use fastset_protocol::{Address, Choice, Close};
use fastset_proxy::Outlook;

use super::State;
use crate::{
    extract::{Body, Path},
    reply::{Json, Result},
};

const UNRECOVERABLE: &str = "Two messages may each have a hidden certificate, so no safe recovery exists. \
    The lane moves again only if a certificate for one of them appears.";

/// Get a lane's lock status
///
/// Asks every validator what it has voted for at the lane's next nonce.
#[utoipa::path(get, path = "/v1/accounts/{address}/lane", tag = "recovery",
    params(("address" = Address, Path, description = "A user, or an instance of a `parallel` template.")),
    responses((status = 200, description = "Each rival with its voters, and what can be done.", body = LaneStatus),
        (status = 422)))]
pub(super) async fn get_lane(
    extract::State(gateway): State,
    client: Client,
    Path(account): Path<Address>,
) -> Result<Json<LaneStatus>> {
    let _place = gateway.guard.ask(client)?;
    let lane = gateway.proxy.lane(account).await?;
    let round = lane.round;
    let (state, advice) = match lane.outlook {
        Outlook::Free => (LaneState::Free, "Nothing holds the next nonce.".to_owned()),
        Outlook::InProgress => (LaneState::Pending, "A message is on its way. Wait, and sign no rival.".to_owned()),
        Outlook::Recoverable(None) => {
            (LaneState::Locked, format!("Close round {round}, and then send any message in the next round."))
        }
        Outlook::Recoverable(Some(id)) => {
            (LaneState::Locked, format!("Close round {round}, and then send {id} in the next. No other is safe."))
        }
        Outlook::NeedsValidators => {
            (LaneState::Locked, "Recovery cannot be shown safe until more validators answer.".to_owned())
        }
        Outlook::Unrecoverable => (LaneState::Unrecoverable, UNRECOVERABLE.to_owned()),
    };
    let (nonce, rivals) = (lane.nonce, rivals(lane.rivals));
    Ok(Json(LaneStatus { account, nonce, state, advice, rivals, round, silent: lane.silent }))
}

/// Close a round
///
/// Each validator promises to vote no more in that round of the nonce, and reports how it voted. Then send an allowed
/// message with `retry` set to the next round and these reports. Closing a round again is safe.
#[utoipa::path(post, path = "/v1/recoveries", tag = "recovery", request_body = Close,
    responses((status = 200, description = "The reports, and what they allow.", body = Recovery),
        (status = 409), (status = 422)))]
pub(super) async fn close_round(
    extract::State(gateway): State,
    client: Client,
    Body(close, _): Body<Close>,
) -> Result<Json<Recovery>> {
    let _place = gateway.guard.ask(client)?;
    let recovery = gateway.proxy.close(close).await?;
    let (choice, candidates, advice) = match (recovery.certified, recovery.choice) {
        (Some(progress), _) => (RecoveryChoice::Certified, vec![progress.id], "The nonce has a certificate already."),
        (None, Choice::Any) => (RecoveryChoice::Any, Vec::new(), "Send any message in the next round."),
        (None, Choice::Only(id)) => (RecoveryChoice::Only, vec![id], "Send the candidate in the next round."),
        (None, Choice::Contested(ids)) if recovery.silent.is_empty() => (RecoveryChoice::Contested, ids, UNRECOVERABLE),
        (None, Choice::Contested(ids)) => {
            (RecoveryChoice::Contested, ids, "No message is safe so far. Close again when every validator answers.")
        }
        (None, Choice::TooFewReports) => {
            (RecoveryChoice::TooFewReports, Vec::new(), "Close the round again when more validators answer.")
        }
    };
    let (round, advice, rivals) = (close.round.saturating_add(1), advice.to_owned(), rivals(recovery.rivals));
    Ok(Json(Recovery { choice, advice, round, reports: recovery.reports, candidates, rivals }))
}

/// A rival is shown with the votes of its latest round, as only votes of one round add up.
fn rivals(rivals: Vec<fastset_proxy::Rival>) -> Vec<Rival> {
    let convert = |rival: fastset_proxy::Rival| {
        let round = rival.votes.iter().map(|cast| cast.round).max().unwrap_or(0);
        let voters = rival.votes.iter().filter(|cast| cast.round == round).map(|cast| cast.vote.validator).collect();
        Rival { id: rival.id, round, message: Some(rival.message), voters, verifiers: rival.verifiers }
    };
    rivals.into_iter().map(convert).collect()
}
