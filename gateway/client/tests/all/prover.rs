//! A gateway that serves proofs of one small state, and can be made to lie. The binary's tests use it too.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use fastset_client::{
    models::{Code, FieldProof, FieldProofOptions, Problem, RowProof},
    protocol::{merkle::Tree, *},
};
use fastset_setl::{Engine, KnownRows, MemoryState, Stage, Unread, Value};
use serde_json::json;

const TOKEN: &str = "COIN[SUPPLY]: frozen : Address -> Int; balance : Address -> Int; name : String;
    constructor { balance[contract.owner] := SUPPLY; frozen[contract.owner] := 5; name := \"co\\u001bin\"; }";

fn key(byte: u8) -> SecretKey {
    SecretKey::from_seed([byte; 32])
}

/// She has 1,000, and 900 of the token.
pub fn alice() -> Address {
    key(1).address()
}

/// He has 5, and no tokens.
pub fn bob() -> Address {
    key(2).address()
}

/// What the gateway does in place of telling the truth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lie {
    None,
    NoCheckpoint,
    /// It raises the balance in the account's leaf.
    Balance,
    /// It answers with Bob's leaf or entry.
    OtherHolder,
    /// It shows true leaves on both sides of the one that was asked for.
    Absence,
    /// It drops a signature.
    TwoSignatures,
    /// It signs the checkpoint with keys of its own.
    OwnKeys,
    /// It changes the amount in the entry's row.
    Amount,
    /// It leaves out the entry's row, which would read as zero.
    NoEntry,
    /// It answers with the true proof of the field `frozen`, which has the same type.
    OtherField,
    /// It does so with a template in which that field is called `balance`.
    OtherTemplate,
    /// It answers with the true proof of another contract of the same template.
    OtherToken,
    /// It repeats true rows beyond the limit.
    Padding,
}

pub struct Prover {
    pub network: Network,
    pub token: Address,
    other_token: Address,
    /// Its `balance` is a set.
    pub no_token: Address,
    state: MemoryState,
    leaves: Vec<Leaf>,
    tree: Tree,
    time_ms: u64,
    lie: Mutex<Lie>,
}

impl Prover {
    /// Serves a checkpoint of this time on a free loopback port until the test ends, and gives the URL too.
    pub async fn start(time_ms: u64) -> (Arc<Self>, String) {
        let prover = Arc::new(Self::new(time_ms));
        let router = Router::new()
            .route("/v1/genesis", get(async |State(it): State<Arc<Self>>| Json(it.network.genesis().clone())))
            .route("/v1/network", get(network))
            .route("/v1/accounts/{address}/holdings", get(holdings))
            .route("/v1/accounts/{address}/proof", get(account_proof))
            .route("/v1/accounts/{address}/fields/{name}/proof", get(field_proof));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router.with_state(prover.clone())).into_future());
        (prover, url)
    }

    fn new(time_ms: u64) -> Self {
        let funds = [(alice(), 1000), (bob(), 5)].map(|(address, amount)| Allocation { address, amount });
        let network = Network::new(Genesis::new((10..14).map(|byte| key(byte).address()), funds.into())).unwrap();
        let mut state = MemoryState::at_genesis(&network);
        let claims = format!("T = template({TOKEN}); contract(T[900]); contract(T[7]); contract(balance : Set;)");
        let message = Message { network: network.id(), account: alice(), nonce: 0, time: 0, claims };
        let outcome = Engine::new(&network).run(&state, &message, Stage::Settle).unwrap();
        state.apply(&outcome);
        let [_, token, other_token, no_token] = outcome.created().collect::<Vec<_>>().try_into().unwrap();

        let accounts = state.balances().iter();
        let accounts = accounts.map(|(&address, &balance)| Leaf::Account { address, balance, nonce: 0, last_id: None });
        let rows = state.rows().iter().map(|(key, row)| Leaf::Row { key: key.clone(), value_digest: Digest::of(row) });
        let leaves: Vec<_> = accounts.chain(rows).collect();
        let tree = Tree::new(leaves.iter().map(Leaf::hash).collect()).unwrap();
        Self { network, token, other_token, no_token, state, leaves, tree, time_ms, lie: Mutex::new(Lie::None) }
    }

    pub fn tell(&self, lie: Lie) {
        *self.lie.lock().unwrap() = lie;
    }

    fn lie(&self) -> Lie {
        *self.lie.lock().unwrap()
    }

    fn checkpoint(&self) -> Option<Checkpoint> {
        let mut checkpoint = Checkpoint {
            epoch: self.network.id(),
            time: self.time_ms,
            height: 1,
            rows: self.leaves.len() as u64,
            root: self.tree.root(),
            signatures: Vec::new(),
        };
        let signers = match self.lie() {
            Lie::NoCheckpoint => return None,
            Lie::TwoSignatures => 10..12,
            Lie::OwnKeys => 20..24,
            _ => 10..13,
        };
        signers.for_each(|byte| checkpoint.sign(&key(byte)));
        Some(checkpoint)
    }

    fn leaf(&self, index: usize) -> Option<ProvedLeaf> {
        let leaf = self.leaves.get(index)?.clone();
        Some(ProvedLeaf { leaf, index: index as u64, path: self.tree.path(index as u32) })
    }

    fn prove(&self, key: &StateKey, is_hidden: bool) -> KeyProof {
        let value = match key {
            StateKey::Row(key) => self.state.rows().get(key).map(Vec::as_slice),
            StateKey::Account(_) => None,
        };
        match self.leaves.binary_search_by_key(key, Leaf::key) {
            Ok(index) if is_hidden => KeyProof::new(self.leaf(index - 1).unwrap(), self.leaf(index + 1), None),
            Ok(index) => KeyProof::new(self.leaf(index).unwrap(), None, value),
            Err(0) => KeyProof::new(self.leaf(0).unwrap(), None, None),
            Err(after) => KeyProof::new(self.leaf(after - 1).unwrap(), self.leaf(after), None),
        }
    }

    /// The true rows that a read needs. Even for a field that there is not, it gives those that show as much.
    fn rows(&self, account: &Address, name: &str, keys: &[Value]) -> Vec<RowProof> {
        let mut known = KnownRows::default();
        let mut rows = Vec::new();
        while let Err(Unread::Needs(needed)) = known.field(account, name, keys) {
            for key in needed {
                rows.push(RowProof {
                    key: const_hex::encode(&key),
                    proof: self.prove(&StateKey::Row(key.clone()), false),
                });
                known.insert(key.clone(), self.state.rows().get(&key).cloned());
            }
        }
        rows
    }

    fn falsify(&self, rows: &mut Vec<RowProof>) {
        let last = rows.last_mut().unwrap();
        match self.lie() {
            Lie::Absence => last.proof = self.prove(&StateKey::Row(const_hex::decode(&last.key).unwrap()), true),
            Lie::Amount => {
                last.proof.value = last.proof.value.as_ref().map(|row| format!("{}7f", &row[..row.len() - 2]))
            }
            Lie::NoEntry => drop(rows.pop()),
            Lie::Padding => *rows = rows.iter().cycle().take(21).cloned().collect(),
            Lie::OtherTemplate => {
                let [from, to] = ["frozen : Address -> Int; balance", "balance : Address -> Int; frozen"];
                let template = &mut rows[1].proof;
                let source = template.value.take().unwrap().replace(&const_hex::encode(from), &const_hex::encode(to));
                let value_digest = Digest::of(&const_hex::decode(&source).unwrap());
                let StateKey::Row(key) = template.leaf.key() else { panic!("a template's record is a row") };
                template.leaf = Leaf::Row { key, value_digest };
                template.value = Some(source);
            }
            _ => {}
        }
    }
}

fn no_checkpoint() -> Response {
    (StatusCode::NOT_FOUND, Json(Problem::new(Code::NotFound, "no checkpoint yet"))).into_response()
}

async fn network(State(prover): State<Arc<Prover>>) -> Json<serde_json::Value> {
    let mut info = json!(prover.network.genesis());
    let rest = json!({"id": prover.network.id(), "quorum": 3, "time": "0", "supply": "1005", "development": false,
        "version": "0", "awaiting_limit_ms": "0"});
    info.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
    Json(info)
}

/// The amount is never true, and nobody but Alice is said to hold the token.
async fn holdings(State(prover): State<Arc<Prover>>, Path(holder): Path<Address>) -> Json<serde_json::Value> {
    let holding = (holder == alice()).then(|| json!({"contract": prover.token, "amount": "123456"}));
    Json(json!({"items": Vec::from_iter(holding)}))
}

async fn account_proof(State(prover): State<Arc<Prover>>, Path(address): Path<Address>) -> Response {
    let Some(checkpoint) = prover.checkpoint() else { return no_checkpoint() };
    let address = if prover.lie() == Lie::OtherHolder { bob() } else { address };
    let mut of_key = prover.prove(&StateKey::Account(address), prover.lie() == Lie::Absence);
    if let (Lie::Balance, Leaf::Account { balance, .. }) = (prover.lie(), &mut of_key.leaf) {
        *balance += 1;
    }
    Json(Proof { checkpoint, of_key }).into_response()
}

async fn field_proof(
    State(prover): State<Arc<Prover>>,
    Path((account, name)): Path<(Address, String)>,
    Query(options): Query<FieldProofOptions>,
) -> Response {
    let Some(checkpoint) = prover.checkpoint() else { return no_checkpoint() };
    let Ok(Value::List(keys)) = options.keys.unwrap().parse() else { panic!("the keys are a list") };
    let mut rows = match prover.lie() {
        Lie::OtherHolder => prover.rows(&account, &name, &[bob().into()]),
        Lie::OtherField | Lie::OtherTemplate => prover.rows(&account, "frozen", &keys),
        Lie::OtherToken => prover.rows(&prover.other_token, &name, &keys),
        _ => prover.rows(&account, &name, &keys),
    };
    prover.falsify(&mut rows);
    Json(FieldProof::new(checkpoint, rows)).into_response()
}
