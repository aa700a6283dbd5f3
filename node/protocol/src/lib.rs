//! FastSet's addresses, messages, votes, certificates, checkpoints and genesis. Nothing here does I/O.
//!
//! Every signed form is plain text, so a client in any language needs only SHA-256 and Ed25519.
//!
//! ```
//! use fastset_protocol::{Digest, Message, SecretKey};
//!
//! let alice = SecretKey::from_seed([1; 32]);
//! let bob = SecretKey::from_seed([2; 32]).address();
//! let message = Message {
//!     network: Digest::of(b"example"),
//!     account: alice.address(),
//!     nonce: 0,
//!     time: 1_766_190_000_000,
//!     claims: format!("transfer({bob}, 3)"),
//! };
//! let submission = message.sign(&alice);
//! assert!(submission.is_signed_by(&alice.address()));
//! ```

mod address;
mod address_text;
mod batch;
mod certificate;
mod checkpoint;
mod committee;
pub mod decimal;
mod genesis;
mod hex;
mod key;
mod leaf;
pub mod merkle;
mod message;
mod proof;
mod recovery;
mod schema;
mod sha256;
pub mod text;

pub use address::{Address, AddressError, Kind};
pub use batch::{KeyCache, SignatureBatch};
pub use certificate::{Certificate, SignedRoot, Vote};
pub use checkpoint::{Checkpoint, CheckpointError, CheckpointSignature};
pub use committee::{CertificateError, Committee, MAX_VALIDATORS};
pub use genesis::{Allocation, Fees, Genesis, GenesisError, Member, Network, Policy, TimeWindow};
pub use hex::{Digest, HexError, Signature};
pub use key::SecretKey;
pub use leaf::{Leaf, LeafError, StateKey};
pub use message::{MAX_CLAIMS_BYTES, MAX_VERIFIERS, Message, Submission, Verification};
pub use proof::{KeyProof, Proof, ProofError, ProvedAccount, ProvedLeaf};
pub use recovery::{Choice, Close, MAX_REPORTS_PER_VALIDATOR, MAX_ROUND, Report, ReportedVote, Retry};
