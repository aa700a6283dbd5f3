//! Locked lanes, and their recovery by rounds.

use axum::extract;
use fastset_models::{LaneState, LaneStatus, Recovery, RecoveryChoice, Rival};
use fastset_net::Client;
use fastset_protocol::{Address, Choice, Close, Digest, Report, ReportedVote};
use fastset_proxy::Outlook;

use super::State;
use crate::{
    extract::{Body, Path},
    history::{self, Holder},
    reply::{Json, Result},
};

const UNRECOVERABLE: &str = "Two messages may each have a hidden certificate, so no safe recovery exists. \
    The lane moves again only if a certificate for one of them appears.";

/// Get a lane's lock status
///
/// Asks every validator what it has voted for at the lane's next nonce. Once a quorum has answered, the rest get only
/// a moment. The lane is `free` only by the word of a quorum: with fewer answers it is `locked`.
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
    let lane = gateway.lane(account).await?;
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
        Outlook::NeedsValidators if lane.rivals.is_empty() && !lane.is_closed => {
            (LaneState::Locked, "Too few validators answer to show that the nonce is free. Ask again.".to_owned())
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
///
/// This is the only safe way to withdraw a signed message, even one that was refused or that awaits verifiers.
#[utoipa::path(post, path = "/v1/recoveries", tag = "recovery", request_body = Close,
    responses((status = 200, description = "The reports, and what they allow.", body = Recovery),
        (status = 409), (status = 410), (status = 422)))]
pub(super) async fn close_round(
    extract::State(gateway): State,
    client: Client,
    Body(close, _): Body<Close>,
) -> Result<Json<Recovery>> {
    let _place = gateway.guard.ask(client)?;
    let recovery = gateway.proxy.close(close).await?;
    let ledger = gateway.proxy.ledger();
    // Validators that have pruned a used nonce give neither its certificate nor a report.
    let certified = match (recovery.certified, history::holder(&ledger, (close.account, close.nonce))?) {
        (Some(progress), _) => Some(progress.id),
        (None, Holder::Known(id)) => Some(id),
        (None, Holder::Unknown) => return Err(history::pruned_nonce(&ledger, close.nonce)?),
        (None, Holder::Open) => None,
    };
    let (choice, candidates, advice) = match (certified, recovery.choice) {
        (Some(id), _) => (RecoveryChoice::Certified, vec![id], "The nonce has a certificate already."),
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
    let mut rivals = rivals(recovery.rivals);
    for id in &candidates {
        if choice != RecoveryChoice::Certified && rivals.iter().all(|shown| shown.id != *id) {
            rivals.push(unshown(*id, &recovery.reports));
        }
    }
    let round = close.round.saturating_add(1);
    Ok(Json(Recovery { choice, advice: advice.to_owned(), round, reports: recovery.reports, candidates, rivals }))
}

/// A message that the reports name, and whose text no validator that answered has kept.
fn unshown(id: Digest, reports: &[Report]) -> Rival {
    let votes = reports.iter().flat_map(|report| &report.votes).filter(|cast| cast.id == id);
    with_votes(id, &votes.cloned().collect::<Vec<_>>())
}

fn rivals(rivals: Vec<fastset_proxy::Rival>) -> Vec<Rival> {
    let convert = |rival: fastset_proxy::Rival| Rival {
        message: Some(rival.message),
        verifiers: rival.verifiers,
        ..with_votes(rival.id, &rival.votes)
    };
    rivals.into_iter().map(convert).collect()
}

/// A rival is shown with the votes of its latest round, as only votes of one round add up.
fn with_votes(id: Digest, votes: &[ReportedVote]) -> Rival {
    let round = votes.iter().map(|cast| cast.round).max().unwrap_or(0);
    let mut voters = Vec::new();
    for cast in votes.iter().filter(|cast| cast.round == round) {
        if !voters.contains(&cast.vote.validator) {
            voters.push(cast.vote.validator);
        }
    }
    Rival { id, round, message: None, voters, verifiers: Vec::new() }
}
