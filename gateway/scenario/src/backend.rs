//! What a scenario needs of a network, be it in memory or behind a gateway.

use fastset_protocol::{Address, Fees, SecretKey};

use crate::memory::Memory;

/// The refusal of a message that is valid but for verifiers' signatures.
pub(crate) const AWAITING_VERIFIERS: &str = "awaiting_verifiers";

/// A message that lacks only its nonce and its signatures.
#[derive(Clone)]
pub(crate) struct Letter {
    pub lane: Address,
    pub time: u64,
    pub claims: String,
    pub sender: SecretKey,
    pub verifiers: Vec<SecretKey>,
}

impl Letter {
    pub fn signers(&self) -> Vec<Address> {
        self.verifiers.iter().chain([&self.sender]).map(SecretKey::address).collect()
    }
}

/// Why a message or query came to nothing.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    /// The REST API's code. There is none if the network failed to answer.
    pub code: Option<&'static str>,
    pub message: String,
    /// The line and column in the text that was sent.
    pub position: Option<(usize, usize)>,
    pub hint: String,
}

impl Refusal {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code: Some(code), ..Self::unanswered(message) }
    }

    pub fn unanswered(message: impl Into<String>) -> Self {
        Self { code: None, message: message.into(), position: None, hint: String::new() }
    }

    pub fn awaiting(signers: &[Address], quorum: usize, signed: usize) -> Self {
        let signers: Vec<_> = signers.iter().map(Address::to_string).collect();
        let message = format!("it needs {quorum} of {{{}}} to sign, and has {signed}", signers.join(", "));
        Self {
            hint: "name the verifiers who sign: `alice with bob: …`".into(),
            ..Self::new(AWAITING_VERIFIERS, message)
        }
    }

    pub fn wrong_sender(lane: Address, owner: Address) -> Self {
        Self::new("not_owner", format!("only {owner} can send in the lane of {lane}"))
    }
}

impl From<fastset_setl::Error> for Refusal {
    fn from(error: fastset_setl::Error) -> Self {
        let position = Some((error.line, error.column));
        Self { position, hint: error.hint.unwrap_or_default(), ..Self::new(error.kind.as_str(), error.message) }
    }
}

pub(crate) trait Backend {
    /// The time at which the scenario starts.
    fn start_ms(&self) -> u64;

    fn fees(&self) -> Fees;

    /// Gives a newcomer a key and money.
    async fn enroll(&mut self, name: &str, balance: u128) -> Result<SecretKey, Refusal>;

    /// Settles a message, and gives the addresses that it created.
    async fn settle(&mut self, letter: &Letter) -> Result<Vec<Address>, Refusal>;

    /// Whether a message would settle. It changes nothing.
    async fn rehearse(&self, letter: &Letter) -> Result<(), Refusal>;

    /// The value of an expression, as SETL text.
    async fn query(&self, expression: &str, now_ms: u64) -> Result<String, Refusal>;

    /// Only a network in memory can be forked, to try two orders.
    fn memory(&self) -> Option<&Memory> {
        None
    }
}
