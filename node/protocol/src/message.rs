//! Step 1 and step 2: a message, its sender's signature and its verifiers'.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Address, Digest, Retry, SecretKey, Signature,
    decimal::{self, Decimal},
    key,
};

/// The longest SETL text of one message.
pub const MAX_CLAIMS_BYTES: usize = 256 * 1024;
/// The most verifiers' signatures on one message.
pub const MAX_VERIFIERS: usize = 1024;

/// A block of claims, for one nonce of one lane.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Message {
    /// The id of the network that the message is for.
    pub network: Digest,
    /// The lane: a user, or an instance of a `parallel` template.
    pub account: Address,
    /// The lane's next nonce.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    /// Milliseconds since 1970.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub time: u64,
    /// SETL text, hashed byte for byte.
    pub claims: String,
}

impl Message {
    /// The hash that identifies this message, whoever signed it.
    pub fn id(&self) -> Digest {
        let Self { network, account, nonce, time, claims } = self;
        let head = format!("fastset/1 message\n{network}\n{account}\n{nonce}\n{time}\n");
        Digest::of_parts(&[head.as_bytes(), claims.as_bytes()])
    }

    /// Signs as the sender: the account itself, or the owner of a `parallel` instance.
    pub fn sign(self, sender: &SecretKey) -> Submission {
        Submission { signature: sender.sign(&send_text(&self.id())), message: self, verifiers: Vec::new(), retry: None }
    }
}

/// A signed message, as a client sends it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Submission {
    pub message: Message,
    /// The sender's signature on `fastset/1 send {id}`.
    pub signature: Signature,
    /// The verifiers who have signed so far.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifiers: Vec<Verification>,
    /// Present only when the message is sent in a later round, to recover a locked lane.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "given")]
    pub retry: Option<Retry>,
}

/// An absent field is left out. As the OpenAPI document says, it is never `null`.
fn given<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Retry>, D::Error> {
    Retry::deserialize(input).map(Some)
}

impl Submission {
    /// The round in which it asks for votes: 0, unless it is a retry.
    #[doc(hidden)]
    pub fn round(&self) -> u32 {
        self.retry.as_ref().map_or(0, |retry| retry.round)
    }

    pub fn is_signed_by(&self, sender: &Address) -> bool {
        key::signed_cofactored_by(sender, &send_text(&self.message.id()), &self.signature)
    }
}

/// A verifier's approval of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Verification {
    pub address: Address,
    /// The verifier's signature on `fastset/1 verify {id}`.
    pub signature: Signature,
}

impl Verification {
    pub fn sign(id: &Digest, verifier: &SecretKey) -> Self {
        Self { address: verifier.address(), signature: verifier.sign(&verify_text(id)) }
    }

    /// Whether this is a good signature on the message `id`.
    pub fn approves(&self, id: &Digest) -> bool {
        key::signed_cofactored_by(&self.address, &verify_text(id), &self.signature)
    }
}

pub(crate) fn send_text(id: &Digest) -> String {
    role_text("fastset/1 send ", id)
}

pub(crate) fn verify_text(id: &Digest) -> String {
    role_text("fastset/1 verify ", id)
}

fn role_text(role: &str, id: &Digest) -> String {
    [role, const_hex::Buffer::<32>::new().format(&id.0)].concat()
}
