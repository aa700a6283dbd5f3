//! From the node's types to the API's bodies.

use fastset_index::{Parked, ParkedState};
use fastset_models::{Effect, Finding, Json, Page, Receipt, Requirement, Status, Verdict};
use fastset_protocol::Kind;
use fastset_setl::{self as setl, Value};
use fastset_validator::Entry;

pub(crate) fn count(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

pub(crate) fn value(value: &Value) -> Json {
    Json(value.to_json())
}

pub(crate) fn values(values: &[Value]) -> Vec<Json> {
    values.iter().map(value).collect()
}

pub(crate) fn page<T, U>(page: fastset_index::Page<T>, item: impl FnMut(T) -> U) -> Page<U> {
    Page { items: page.items.into_iter().map(item).collect(), next: page.next.map(|cursor| cursor.to_string()) }
}

pub(crate) fn requirements(missing: Vec<setl::Requirement>) -> Vec<Requirement> {
    let convert = |setl::Requirement { signers, quorum, signed }| Requirement {
        signers,
        quorum: count(quorum),
        signed: count(signed),
    };
    missing.into_iter().map(convert).collect()
}

pub(crate) fn effects(effects: &[setl::Effect]) -> Vec<Effect> {
    effects.iter().map(effect).collect()
}

fn effect(effect: &setl::Effect) -> Effect {
    match *effect {
        setl::Effect::Fee { from, to, amount } => Effect::Fee { from, to, amount },
        setl::Effect::Transfer { from, to, amount } => Effect::Transfer { from, to, amount },
        setl::Effect::Created { address, owner, of, ref name, .. } => {
            let owner = (address.kind() != Kind::Template).then_some(owner);
            Effect::Created { address, owner, of, name: name.clone() }
        }
        setl::Effect::Called { caller, target, contract, ref block, ref args } => {
            Effect::Called { caller, target, contract, block: block.clone(), arguments: values(args) }
        }
        setl::Effect::Wrote { account, ref field, ref keys, operation, ref operand } => Effect::Wrote {
            account,
            field: field.clone(),
            keys: values(keys),
            operation: operation.as_str().to_owned(),
            value: value(operand),
        },
        setl::Effect::Claimed { issuer, digest, values: ref claimed } => {
            Effect::Claimed { issuer, digest, values: values(claimed) }
        }
    }
}

/// The receipt of an applied message, with neither the message nor its certificate.
pub(crate) fn applied(entry: &Entry) -> Receipt {
    Receipt {
        position: Some(entry.position),
        settled_at: Some(entry.settled_at_ms),
        created: Some(entry.effects.iter().filter_map(setl::Effect::created).collect()),
        effects: Some(effects(&entry.effects)),
        ..Receipt::new(entry.id, if entry.skipped { Status::Skipped } else { Status::Settled })
    }
}

/// The receipt of an applied message, as lists and events show it.
pub(crate) fn listed(entry: Entry) -> Receipt {
    let receipt = applied(&entry);
    Receipt { message: Some(entry.message), ..receipt }
}

/// The sender's signature stays behind: with it, a co-signer could revive a replaced message and lock the lane.
pub(crate) fn parked(parked: Parked) -> Receipt {
    let receipt = match parked.state {
        ParkedState::Awaiting => Receipt {
            verifiers: parked.submission.verifiers.iter().map(|verification| verification.address).collect(),
            missing: requirements(parked.missing),
            expires_at: Some(parked.expires_at_ms),
            ..Receipt::new(parked.id, Status::AwaitingVerifiers)
        },
        ParkedState::Expired => Receipt::new(parked.id, Status::Expired),
        ParkedState::Superseded => Receipt::new(parked.id, Status::Superseded),
    };
    Receipt { message: Some(parked.submission.message), ..receipt }
}

pub(crate) fn verdict(proved: bool) -> Verdict {
    if proved { Verdict::Proved } else { Verdict::Unproved }
}

pub(crate) fn findings(findings: &[setl::Finding]) -> Vec<Finding> {
    let convert = |finding: &setl::Finding| {
        let (line, column) = finding.labels.first().map(|label| (count(label.line), count(label.column))).unzip();
        Finding { message: finding.message.clone(), line, column, hint: Some(finding.hint.clone()) }
    };
    findings.iter().map(convert).collect()
}

/// Roughly the bytes that an entry takes, in memory or as JSON.
pub(crate) fn weight(entry: &Entry) -> usize {
    const ENTRY_BYTES: usize = 512;
    const EFFECT_BYTES: usize = 256;
    let text = |values: &[Value]| values.iter().map(|value| 32 + value.to_string().len()).sum::<usize>();
    let carried = |effect: &setl::Effect| match effect {
        setl::Effect::Called { args: values, .. } | setl::Effect::Claimed { values, .. } => text(values),
        setl::Effect::Wrote { keys, operand, .. } => text(keys) + text(std::slice::from_ref(operand)),
        _ => 0,
    };
    let effects: usize = entry.effects.iter().map(|effect| EFFECT_BYTES + carried(effect)).sum();
    ENTRY_BYTES + entry.message.claims.len() + size_of_val(&entry.verifiers[..]) + effects
}
