//! Running SETL without settling it. All of it runs on the guard's pools, away from the threads that serve requests.

use std::collections::BTreeMap;

use axum::extract;
use fastset_models::{
    Binding, CheckReport, CheckRequest, Code, Finding, QueryRequest, QueryResult, Race, Simulation, SimulationRequest,
};
use fastset_net::Client;
use fastset_protocol::{MAX_CLAIMS_BYTES, MAX_VERIFIERS, Message};
use fastset_setl::{Stage, Type, Value, limits::VALUE_DEPTH};

use super::State;
use crate::{
    convert,
    extract::Body,
    guard::{CHECK_COST, RUN_COST},
    now_ms,
    reply::{Failure, Json, Result},
};

/// Simulate a block
///
/// Runs unsigned claims on the settled state, and changes nothing. A block that would be refused gets the error that
/// sending it would get. Bindings are written into the text as literals, so the message is ready to sign.
#[utoipa::path(post, path = "/v1/simulations", tag = "sending", request_body = SimulationRequest,
    responses((status = 200, description = "What it would do.", body = Simulation), (status = 409), (status = 422)))]
pub(super) async fn simulate(
    extract::State(gateway): State,
    client: Client,
    Body(request, _share): Body<SimulationRequest>,
) -> Result<Json<Simulation>> {
    gateway.guard.charge(&client, RUN_COST)?;
    if request.verifiers.len() > MAX_VERIFIERS {
        return Err(Failure::new(Code::TooLarge, format!("a message has at most {MAX_VERIFIERS} verifiers")));
    }
    let network = gateway.proxy.network().clone();
    let simulation = gateway.evaluate(&gateway.guard.runs, move |engine, state, ledger| {
        let SimulationRequest { account, claims, bindings, nonce, time, verifiers: mut signers } = request;
        let (claims, next, now) = (bind(claims, &bindings)?, ledger.account(&account)?.nonce, now_ms());
        if nonce.is_some_and(|nonce| nonce != next) {
            return Err(Failure::wrong_nonce(next));
        }
        let message = Message { network: network.id(), account, nonce: next, time: time.unwrap_or(now), claims };
        let signer = engine.signer(state, &account)?;
        signers.push(signer);
        let outcome = engine.run(state, &message, Stage::Admit { signers: &signers })?;
        let window = network.genesis().time_window;
        let stale = outcome.reads_time && message.time < now.saturating_sub(window.behind_ms);
        if stale || message.time > now.saturating_add(window.ahead_ms) {
            return Err(Failure::new(Code::BadTime, format!("the time is too far from the gateway's clock, {now}")));
        }
        Ok(Simulation {
            id: message.id(),
            message,
            signer,
            fee: outcome.fee,
            effects: convert::effects(&outcome.effects),
            created: outcome.created().collect(),
            reads_time: outcome.reads_time,
            missing: convert::requirements(outcome.missing),
        })
    });
    simulation.await.map(Json)
}

/// Evaluate an expression
///
/// Any SETL expression over the settled state, such as `balanceOf(me)` or `coin.balance[me]`.
#[utoipa::path(post, path = "/v1/queries", tag = "contracts", request_body = QueryRequest,
    responses((status = 200, description = "Its value.", body = QueryResult), (status = 422)))]
pub(super) async fn query(
    extract::State(gateway): State,
    client: Client,
    Body(request, _share): Body<QueryRequest>,
) -> Result<Json<QueryResult>> {
    gateway.guard.charge(&client, RUN_COST)?;
    let result = gateway.evaluate(&gateway.guard.runs, move |engine, state, _| {
        let value = engine.query(state, &bind(request.expression, &request.bindings)?, now_ms())?;
        Ok(QueryResult { value: convert::value(&value), text: value.to_string() })
    });
    result.await.map(Json)
}

/// Check a template
///
/// Tells whether it is proved safe to run in parallel, for any arguments. If not, a bounded search looks for a race.
#[utoipa::path(post, path = "/v1/checks", tag = "contracts", request_body = CheckRequest,
    responses((status = 200, description = "The report.", body = CheckReport), (status = 422)))]
pub(super) async fn check(
    extract::State(gateway): State,
    client: Client,
    Body(CheckRequest { source }, _share): Body<CheckRequest>,
) -> Result<Json<CheckReport>> {
    within_limit(source.len())?;
    gateway.guard.charge(&client, CHECK_COST)?;
    let search = move || Ok(check_report(&fastset_scenario::check(&source, fastset_scenario::Budget::DEFAULT)?));
    gateway.guard.checks.run(search).await.map(Json)
}

fn check_report(report: &fastset_scenario::Report) -> CheckReport {
    let warning = |warning: &fastset_scenario::Warning| Finding {
        message: warning.message.clone(),
        line: Some(convert::count(warning.line)),
        column: Some(convert::count(warning.column)),
        hint: Some(warning.hint.clone()),
    };
    let race = |race: &fastset_scenario::Race| Race {
        description: format!("{}\n\n{}", race.summary, race.outcomes),
        scenario: race.scenario.clone(),
    };
    CheckReport {
        verdict: convert::verdict(report.proved),
        reasons: convert::findings(&report.reasons),
        warnings: report.warnings.iter().map(warning).collect(),
        race: report.races.first().map(race),
        text: report.render("source"),
    }
}

fn within_limit(bytes: usize) -> Result<()> {
    if bytes > MAX_CLAIMS_BYTES {
        return Err(Failure::new(Code::TooLarge, "the SETL text, with any bindings written in, is over 256 KiB"));
    }
    Ok(())
}

/// Writes each binding into the text as a literal.
fn bind(text: String, bindings: &BTreeMap<String, Binding>) -> Result<String> {
    within_limit(text.len())?;
    if bindings.is_empty() {
        return Ok(text);
    }
    let mut values = BTreeMap::new();
    for (name, binding) in bindings {
        let value = value(binding, 0).map_err(|cause| Failure::malformed(format!("binding `{name}`: {cause}")))?;
        values.insert(name.as_str(), (value.to_string().len(), value));
    }
    // A large value named many times would be gigabytes, so writing stops as soon as the limit is passed.
    let mut written_bytes = 0;
    let bound = fastset_setl::substitute(&text, |name| {
        let (length, value) = values.get(name)?;
        written_bytes += length;
        (written_bytes <= MAX_CLAIMS_BYTES).then(|| value.clone())
    });
    within_limit(written_bytes.max(bound.len())).map(|()| bound)
}

fn value(binding: &Binding, depth: usize) -> Result<Value, String> {
    let literal = |text: &str, kind| Value::from_json(&text.into(), Some(&kind)).map_err(|error| error.message);
    let each = |items: &[Binding]| items.iter().map(|item| value(item, depth + 1)).collect::<Result<Vec<_>, _>>();
    match binding {
        Binding::Set(_) | Binding::List(_) if depth >= VALUE_DEPTH => Err(format!("it nests over {VALUE_DEPTH} deep")),
        Binding::Set(members) => each(members).map(Value::set),
        Binding::List(items) => each(items).map(Value::list),
        Binding::Int(text) => literal(text, Type::Int),
        Binding::Bytes(text) => literal(text, Type::Bytes),
        Binding::Bool(flag) => Ok(Value::Bool(*flag)),
        Binding::String(text) => Ok(text.as_str().into()),
        Binding::Address(address) => Ok(Value::Address(*address)),
        _ => Err("this gateway does not know its type".into()),
    }
}
