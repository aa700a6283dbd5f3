//! The routes by which a client does a proxy's work itself.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use fastset_protocol::{Address, Certificate, Checkpoint, Proof, ReportedVote, StateKey, Submission, decimal};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    Port, Shared,
    guard::{Visit, certificates_cost},
    problem::Problem,
};
use crate::{
    Answer, Certified, Done, Lane, PendingVote, Place, Proposal, Reply, Request, Slot, TARGET_EXCHANGE_BYTES, Taken,
    Work,
};

const MAX_BODY_BYTES: usize = 4 << 20;
/// The most certificates in a page of the log.
pub const MAX_PAGE_ITEMS: usize = 200;

type Answered = Result<Response, Problem>;

pub(super) fn routes() -> Router<Arc<Port>> {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/votes", post(vote))
        .route("/v1/certificates", post(presettle))
        .route("/v1/recoveries", post(close))
        .route("/v1/accounts/{address}", get(lane))
        .route("/v1/accounts/{address}/certificates/{nonce}", get(certificate))
        .route("/v1/accounts/{address}/proof", get(proof))
        .route("/v1/checkpoints/latest", get(checkpoint))
        .route("/v1/log", get(log))
        .route("/health", get(ready))
        .route("/health/live", get(live))
}

async fn live(State(port): Shared) -> Answered {
    if !port.validator.is_running() {
        return Err(crate::LinkError::Stopped.into());
    }
    Ok(Json(json!({ "version": env!("CARGO_PKG_VERSION") })).into_response())
}

async fn ready(State(port): Shared) -> Answered {
    port.readiness()?;
    live(State(port)).await
}

async fn status(State(port): Shared, visit: Visit) -> Answered {
    let status = port.validator.status();
    let body = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "network": port.validator.network().id(),
        "validator": port.validator.address(),
        "height": status.height.to_string(),
        "log_start": port.validator.ledger().log_start()?.position.to_string(),
        "presettled": status.presettled.to_string(),
        "behind": status.behind.to_string(),
        "halted": status.halted,
    });
    reply(visit, StatusCode::OK, &body)
}

#[derive(Deserialize)]
struct Endorsed {
    #[serde(default)]
    endorsements: Vec<ReportedVote>,
}

/// Steps 3 and 4.
async fn vote(mut visit: Visit, body: Body) -> Answered {
    let both = |body: &[u8]| Ok((parse::<Submission>(body)?, parse(body)?));
    let (submission, Endorsed { endorsements }) = visit.parse(body, MAX_BODY_BYTES, both).await?;
    let proposal = Proposal { endorsements, ..submission.into() };
    let (id, round) = (proposal.signed.id(), proposal.round());
    match work(&visit, Work { proposals: vec![Arc::new(proposal)], ..Work::default() }).await?.proposals.pop() {
        Some(Answer::Vote(ballot)) => reply(visit, StatusCode::OK, &ReportedVote { id, round, vote: ballot.to_vote() }),
        Some(Answer::Decided) => Err(decided()),
        Some(Answer::Refused(refusal)) => Err((*refusal).into()),
        None => Err(unexpected()),
    }
}

/// Steps 6 and 7.
async fn presettle(State(port): Shared, mut visit: Visit, body: Body) -> Answered {
    let certificate: Certificate = visit.parse(body, MAX_BODY_BYTES, parse).await?;
    let certified = Arc::new(Certified::from(certificate));
    let Slot { account, nonce, id } = certified.signed.slot();
    let done = work(&visit, Work { certificates: vec![certified.clone()], ..Work::default() }).await?;
    let ledger = port.validator.ledger();
    let settled = move || {
        if ledger.is_pruned(&account, nonce)? {
            return Err(pruned());
        }
        let entry = ledger.position_at(&account, nonce)?.map(|position| ledger.entry(position)).transpose()?;
        Ok(entry.flatten().filter(|entry| entry.id == id))
    };
    match done.certificates.first().ok_or_else(unexpected)? {
        Taken::Held => {
            let (code, status) = match visit.offload(settled).await? {
                Some(entry) => (StatusCode::OK, if entry.skipped { "skipped" } else { "settled" }),
                None => (StatusCode::ACCEPTED, "presettled"),
            };
            reply(visit, code, &json!({ "id": id, "status": status }))
        }
        Taken::NoRoom => Err(Problem::overloaded("it cannot settle yet, and there is no room to keep it waiting")),
        Taken::Invalid => Err(match certified.checked(port.validator.network().committee()) {
            Ok(_) => Problem::new(StatusCode::CONFLICT, "conflict", "another message is certified for this nonce"),
            Err(error @ fastset_protocol::CertificateError::WrongNetwork { .. }) => {
                Problem::new(StatusCode::BAD_REQUEST, "wrong_network", error.to_string())
            }
            Err(error) => Problem::new(StatusCode::BAD_REQUEST, "bad_signature", error.to_string()),
        }),
    }
}

async fn close(mut visit: Visit, body: Body) -> Answered {
    let close = visit.parse(body, MAX_BODY_BYTES, parse).await?;
    let body = match ask(&visit, Request::Close(close)).await? {
        Reply::Closed { report, kept, lane } => json!({ "report": report, "kept": kept, "pending": pending(&lane) }),
        Reply::Certificates(found) => json!({ "certificate": found.first().ok_or_else(decided)?.to_certificate() }),
        _ => return Err(unexpected()),
    };
    reply(visit, StatusCode::OK, &body)
}

async fn lane(visit: Visit, path: Result<Path<Address>, PathRejection>) -> Answered {
    let Path(account) = path.map_err(|rejection| Problem::malformed(rejection.body_text()))?;
    let Reply::Lane(lane) = ask(&visit, Request::Lane(account)).await? else { return Err(unexpected()) };
    let waiting = |slot: &Slot| json!({ "nonce": slot.nonce.to_string(), "id": slot.id });
    let mut body = json!({
        "account": account,
        "balance": lane.balance.to_string(),
        "nonce": lane.nonce.to_string(),
        "pending": pending(&lane),
        "presettled": lane.presettled.iter().map(waiting).collect::<Value>(),
    });
    if let Some(round) = lane.closed {
        body["closed_round"] = round.into();
    }
    reply(visit, StatusCode::OK, &body)
}

fn pending(lane: &Lane) -> Value {
    let shown = |PendingVote { signed, verifiers, cast }: &PendingVote| {
        let (message, signature, ReportedVote { round, id, vote }) = (signed.message(), signed.signature(), cast);
        json!({
            "id": id, "round": round, "vote": vote,
            "message": message, "signature": signature, "verifiers": verifiers,
        })
    };
    lane.pending.iter().map(shown).collect()
}

async fn certificate(State(port): Shared, visit: Visit, path: Result<Path<Place>, PathRejection>) -> Answered {
    let Path(place) = path.map_err(|rejection| Problem::malformed(rejection.body_text()))?;
    let Reply::Certificates(found) = ask(&visit, Request::Fetch(vec![place])).await? else { return Err(unexpected()) };
    let Some(certified) = found.first() else {
        let ledger = port.validator.ledger();
        let is_pruned = visit.offload(move || Ok(ledger.is_pruned(&place.0, place.1)?)).await?;
        return Err(if is_pruned { pruned() } else { Problem::not_found("it holds no certificate for that nonce") });
    };
    if certified.ballots.len() < port.validator.network().committee().quorum() {
        return Err(Problem::overloaded("its copy of that certificate has lost votes, and awaits repair: ask another"));
    }
    reply(visit, StatusCode::OK, &certified.to_certificate())
}

fn latest_checkpoint(port: &Port) -> Result<Checkpoint, Problem> {
    port.validator.checkpoint().ok_or_else(|| Problem::not_found("it knows of no checkpoint yet"))
}

async fn checkpoint(State(port): Shared, visit: Visit) -> Answered {
    reply(visit, StatusCode::OK, &latest_checkpoint(&port)?)
}

async fn proof(State(port): Shared, visit: Visit, path: Result<Path<Address>, PathRejection>) -> Answered {
    let Path(account) = path.map_err(|rejection| Problem::malformed(rejection.body_text()))?;
    let checkpoint = latest_checkpoint(&port)?;
    match visit.ask(Request::Prove { root: checkpoint.root, key: StateKey::Account(account) }).await? {
        Reply::Proof(of_key) => reply(visit, StatusCode::OK, &Proof { checkpoint, of_key: *of_key }),
        _ => Err(Problem::overloaded("it has no snapshot of the latest checkpoint: ask one of that one's signers")),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Range {
    #[serde(default)]
    from: u64,
    limit: Option<usize>,
}

#[derive(Serialize)]
struct LogPage {
    #[serde(with = "decimal")]
    height: u64,
    items: Vec<Certificate>,
    /// The `from` of the next page, unless this one reaches the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

async fn log(State(port): Shared, visit: Visit, query: Result<Query<Range>, QueryRejection>) -> Answered {
    let Query(Range { from, limit }) = query.map_err(|rejection| Problem::malformed(rejection.body_text()))?;
    let limit = Some(limit.unwrap_or(MAX_PAGE_ITEMS)).filter(|limit| (1..=MAX_PAGE_ITEMS).contains(limit));
    let limit = limit.ok_or_else(|| Problem::malformed(format!("the limit must be from 1 to {MAX_PAGE_ITEMS}")))?;
    visit.charge(certificates_cost(limit))?;
    let ledger = port.validator.ledger();
    let read = move || {
        let start = ledger.log_start()?.position;
        if from < start {
            let problem = Problem::pruned(format!("its log starts at position {start}: the entries before are pruned"));
            return Err(problem.with("log_start", start.to_string()));
        }
        let (height, mut items, mut bytes) = (ledger.height()?, Vec::new(), 0);
        for position in (from..height).take(limit) {
            let Some(certified) = ledger.certified(position)?.filter(|_| bytes < TARGET_EXCHANGE_BYTES) else { break };
            bytes += certified.weight_bytes();
            items.push(certified.to_certificate());
        }
        let next = Some(from + items.len() as u64).filter(|next| *next < height).map(|next| next.to_string());
        serde_json::to_vec(&LogPage { height, items, next }).map_err(Problem::internal)
    };
    let page = visit.offload(read).await?;
    visit.answer(StatusCode::OK, "application/json", page)
}

async fn ask(visit: &Visit, request: Request) -> Result<Reply, Problem> {
    match visit.ask(request).await? {
        Reply::Refused(refusal) => Err((*refusal).into()),
        reply => Ok(reply),
    }
}

async fn work(visit: &Visit, work: Work) -> Result<Done, Problem> {
    let Reply::Work(done) = visit.ask(Request::Work(work)).await? else { return Err(unexpected()) };
    Ok(done)
}

fn decided() -> Problem {
    let detail = "this nonce has a certificate already: read it at /v1/accounts/{address}/certificates/{nonce}";
    Problem::new(StatusCode::CONFLICT, "decided", detail)
}

fn pruned() -> Problem {
    Problem::pruned("a message has settled for that nonce, and its certificate is pruned here: ask an archive")
}

fn unexpected() -> Problem {
    Problem::internal("the core's reply does not fit the request")
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    serde_json::from_slice(body).map_err(|error| Problem::malformed(format!("the body cannot be read: {error}")))
}

fn reply(visit: Visit, status: StatusCode, body: &impl Serialize) -> Answered {
    visit.answer(status, "application/json", serde_json::to_vec(body).map_err(Problem::internal)?)
}
