//! What a run reports: the rule that it broke, what it covered, and its trace.

use std::fmt;

use clap::ValueEnum;

use crate::Options;

/// Something that must hold in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Rule {
    /// An honest validator votes for one message a round, and for none in a round that it has closed.
    OneVote,
    /// An honest validator votes only for what the owner signed, and reports exactly what it voted for.
    TrueWord,
    /// At most one message for a lane and nonce has enough votes, counting all that the Byzantine keys could add.
    OneCertificate,
    /// A node settles only a message that n - f validators could have voted for, in order of nonce.
    Quorum,
    /// Each certificate in a node's log can be read back, and holds for an outside checker.
    StoredCertificate,
    /// The balances at each node add up to the supply.
    Supply,
    /// Nothing is skipped unless unproved code is racing.
    NoNeedlessSkip,
    /// A restarted node still has each vote, promise, certificate and message that it answered for.
    Durable,
    /// A gateway settles a message only once f + 1 validators hold its certificate.
    Holders,
    /// A gateway forwards only what its journal holds, and one message a round.
    Journal,
    /// A gateway calls a lane unrecoverable only if n < 5f + 1 and honest votes are split.
    Outlook,
    /// A node's memory stays within its limits, whatever the others send.
    Bounded,
    /// No node halts or finds its store damaged, and whatever an honest one encodes can be decoded.
    Healthy,
    /// Nothing panics.
    NoPanic,
    /// After the network heals, every owner finishes and every honest node settles every message.
    Progress,
    /// They then have equal states, unless unproved code has raced.
    EqualStates,
    /// A node's state is what settling its log gives, one message at a time.
    Serial,
    /// A signed state is what settling its messages gives, and holds all of the earlier ones. Nodes accept no other.
    Checkpoint,
    /// An honest validator proves what a state that it has signed holds under a key, or that it holds nothing there.
    Proof,
    /// No reader or caller sees a nonce fall, even in the middle of an install.
    RisingNonce,
    /// A vote or a close that has left a validator is there for as long as its nonce is, and the vote can be shown.
    Promise,
    /// A log loses only its start, only where the settings allow, and nothing that the network has no other record of.
    Pruning,
    /// A gateway never says of a message that has settled that it did not.
    TrueAnswer,
}

/// Something that runs should get round to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Sight {
    CommitteeOf4,
    CommitteeOf6,
    CommitteeOf7,
    CommitteeOf10,
    Settled,
    Fee,
    ContractCall,
    Cosigned,
    ParallelLane,
    Skipped,
    Diverged,
    SplitVote,
    Recovered,
    LockedForGood,
    Endorsed,
    HiddenCertificate,
    Superseded,
    Presettled,
    NoRoom,
    Repair,
    Fetched,
    Overloaded,
    Shelved,
    ValidatorCrash,
    GatewayCrash,
    CrashInCommit,
    Partition,
    ClockJump,
    Lost,
    Repeated,
    Encoded,
    Lie,
    Forgery,
    Reshaped,
    VoteWithoutMessage,
    Job,
    AnsweredLate,
    ToldEarly,
    Checkpoint,
    CheckpointOverContracts,
    CheckpointLedByTraitor,
    Proof,
    ProofOfAbsence,
    ValidatorPruned,
    GatewayPruned,
    ValidatorInstalled,
    GatewayInstalled,
    NewGatewayInstalled,
    OwnEntriesKept,
    CrashInInstall,
    PendingAcrossPruning,
    PendingAcrossInstall,
    ReplayedAfterPruning,
    AnsweredPruned,
    Stranded,
    FalseCut,
    FalseStatement,
    ForgedCheckpoint,
    FalsePiece,
    FalseLogStart,
}

/// The name by which the command line knows a value.
pub(crate) fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |possible| possible.get_name().to_owned())
}

/// How often each [`Sight`] was seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage(Vec<u64>);

impl Default for Coverage {
    fn default() -> Self {
        Self(vec![0; Sight::value_variants().len()])
    }
}

impl Coverage {
    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(sum, count)| *sum += count);
    }

    pub fn unseen(&self) -> Vec<Sight> {
        Sight::value_variants().iter().copied().filter(|sight| self.0[*sight as usize] == 0).collect()
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut counts = Sight::value_variants().iter().zip(&self.0);
        counts.try_for_each(|(sight, count)| writeln!(f, "{count:>10} {}", name(sight)))
    }
}

/// A broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Breach {
    pub rule: Rule,
    pub at_ms: u64,
    pub detail: String,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "breaks {} at {} ms: {}", name(&self.rule), self.at_ms, self.detail)
    }
}

pub(crate) struct Tally {
    /// True time, from the start of the run.
    pub now_ms: u64,
    pub breach: Option<Breach>,
    pub coverage: Coverage,
    pub trace: Option<Vec<String>>,
    waived: Vec<Rule>,
}

impl Tally {
    pub(crate) fn new(options: &Options) -> Self {
        let (trace, waived) = (options.trace.then(Vec::new), options.waive.clone());
        Self { now_ms: 0, breach: None, coverage: Coverage::default(), trace, waived }
    }

    pub(crate) fn saw(&mut self, sight: Sight) {
        self.coverage.0[sight as usize] += 1;
    }

    pub(crate) fn saw_if(&mut self, is_seen: bool, sight: Sight) {
        self.coverage.0[sight as usize] += u64::from(is_seen);
    }

    pub(crate) fn note(&mut self, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:>6} {}", self.now_ms, line()));
        }
    }

    pub(crate) fn breach(&mut self, rule: Rule, detail: String) {
        self.note(|| format!("BREACH of {}: {detail}", name(&rule)));
        if !self.waived.contains(&rule) {
            self.breach.get_or_insert(Breach { rule, at_ms: self.now_ms, detail });
        }
    }

    pub(crate) fn demand(&mut self, rule: Rule, holds: bool, detail: impl FnOnce() -> String) {
        if !holds {
            self.breach(rule, detail());
        }
    }
}

/// The start of an id, which is enough to tell messages apart in a trace.
pub(crate) fn brief(id: &fastset_protocol::Digest) -> String {
    id.to_string()[..6].to_owned()
}

/// The end of a lane's address, and a nonce.
pub(crate) fn at((lane, nonce): fastset_validator::Place) -> String {
    let lane = lane.to_string();
    format!("{}#{nonce}", &lane[lane.len() - 4..])
}
