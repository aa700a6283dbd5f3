//! The document's examples. They are made from the real types and really signed, so they cannot drift.

use fastset_models::{
    Account, Batch, Binding, Code, Effect, FaucetRequest, Problem, QueryRequest, Receipt, SimulationRequest, Status,
};
use fastset_protocol::{Certificate, Close, Digest, Kind, Message, SecretKey, SignedRoot, Verification, Vote, merkle};
use serde_json::{Value, json};

const TIME_MS: u64 = 1_800_000_000_000;

pub(super) fn add(schemas: &mut Value) {
    let [alice, bob, validators @ ..] = [1, 2, 3, 4, 5].map(|seed| SecretKey::from_seed([seed; 32]));
    let (network, from, to) = (Digest::of(b"example"), alice.address(), bob.address());
    let message = Message { network, account: from, nonce: 0, time: TIME_MS, claims: format!("transfer({to}, 3)") };
    let (id, submission) = (message.id(), message.clone().sign(&alice));
    let vote = |key| {
        let SignedRoot { validator, height, signature, .. } = SignedRoot::sign(&network, merkle::leaf(&id, 0), 7, key);
        Vote { validator, height, index: 0, size: 1, path: Vec::new(), signature }
    };
    let votes = validators.iter().map(vote).collect();
    let certificate = Certificate { message, signature: submission.signature, round: 0, votes };
    let receipt = Receipt {
        position: Some(7),
        settled_at: Some(TIME_MS + 2),
        created: Some(Vec::new()),
        effects: Some(vec![Effect::Transfer { from, to, amount: 3 }]),
        certificate: Some(certificate.clone()),
        ..Receipt::new(id, Status::Settled)
    };
    let bindings = [("to".to_owned(), Binding::Address(to)), ("amount".to_owned(), Binding::Int("3".into()))];
    let query = QueryRequest { expression: "balanceOf(to) >= amount".into(), bindings: bindings.clone().into() };
    let simulation =
        SimulationRequest { bindings: bindings.into(), ..SimulationRequest::new(from, "transfer(to, amount)") };
    let account =
        Account { address: from, kind: Kind::User, balance: 997, nonce: 1, owner: None, of: None, name: None };
    let examples = [
        ("Account", json!(account)),
        ("Batch", json!(Batch { submissions: vec![submission.clone()] })),
        ("Certificate", json!(certificate)),
        ("Close", json!(Close::sign(&network, from, 0, 0, &alice))),
        ("FaucetRequest", json!(FaucetRequest { address: from, amount: 1000 })),
        ("QueryRequest", json!(query)),
        ("Receipt", json!(receipt)),
        ("SimulationRequest", json!(simulation)),
        ("Submission", json!(submission)),
        ("Verification", json!(Verification::sign(&id, &bob))),
    ];
    for (name, example) in examples {
        schemas[name]["examples"] = json!([example]);
    }
}

pub(super) fn problem(code: Code) -> Problem {
    let detail = match code {
        Code::Malformed => "`limit` is from 1 to 200",
        Code::NotFound => "this gateway knows no such message",
        Code::WrongNonce => "the lane's next nonce is 7",
        Code::TooLarge => "the body is over 4 MiB: send less in one request",
        Code::SyntaxError => "expected `)`",
        Code::RateLimited => "this client is asking too often; try again in 1 s",
        Code::Overloaded => "the index is catching up; send the same request again shortly",
        _ => code.meaning(),
    };
    let mut problem = Problem::new(code, detail);
    problem.expected_nonce = (code == Code::WrongNonce).then_some(7);
    (problem.line, problem.column) = (code == Code::SyntaxError).then_some((1, 14)).unzip();
    problem
}
