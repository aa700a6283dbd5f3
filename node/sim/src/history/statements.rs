//! The record of the states that honest validators have signed, and the rules that checkpoints and proofs keep.
//!
//! A state is known by its lanes' nonces. The observer reads those off the signer's proofs, settles that set of
//! messages for itself, and must come to the same root.

use std::collections::{BTreeMap, BTreeSet};

use fastset_protocol::{Address, Checkpoint, Digest, KeyProof, Leaf, StateKey};
use fastset_validator::{Core, Reply, Request, Statement};

use crate::{
    Rule, Sight,
    replay::{Nonces, Replayed, holds_all_of},
    world::{Node, World},
};

/// A state of one period.
pub(crate) struct Stated {
    /// With the signatures of honest validators only.
    pub checkpoint: Checkpoint,
    pub nonces: Nonces,
    /// Whether those make a quorum with all that the Byzantine keys could add.
    pub is_certified: bool,
}

#[derive(Default)]
pub(crate) struct Statements {
    /// By time, then by text.
    stated: BTreeMap<(u64, String), Stated>,
    /// The statements that have been checked, by validator, time and root.
    seen: BTreeSet<(usize, u64, Digest)>,
    /// For each honest validator, the time and the state of its last statement.
    last: BTreeMap<usize, (u64, Nonces)>,
    /// The checkpoints that honest nodes have been seen to accept, by node and time.
    accepted: BTreeSet<(Node, u64)>,
}

impl Statements {
    /// The latest first.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Stated> {
        self.stated.values().rev()
    }

    /// The latest first.
    pub(crate) fn certified(&self) -> impl Iterator<Item = &Stated> {
        self.all().filter(|stated| stated.is_certified)
    }

    pub(crate) fn last_certified(&self) -> Nonces {
        self.certified().next().map(|stated| stated.nonces.clone()).unwrap_or_default()
    }

    fn find(&self, checkpoint: &Checkpoint) -> Option<&Stated> {
        self.stated.get(&(checkpoint.time, checkpoint.text()))
    }
}

fn prove(core: &Core, checkpoint: &Checkpoint, key: StateKey) -> Result<KeyProof, String> {
    match core.read_snapshot(&Request::Prove { root: checkpoint.root, key }) {
        Reply::Proof(proof) => Ok(*proof),
        other => Err(format!("{other:?}")),
    }
}

impl World {
    /// Checks what an honest validator has signed since it was last looked at. Call it only when all is committed.
    pub(crate) fn audit_statements(&mut self, index: usize, core: &Core) {
        for Statement { checkpoint, .. } in core.bulletin().statements {
            let Checkpoint { time, height, root, .. } = checkpoint;
            if self.statements.seen.insert((index, time, root)) {
                self.tally.note(|| format!("v{index} signs the state at height {height}, for {time}"));
                let is_after_last = self.statements.last.get(&index).is_none_or(|(last, _)| *last < time);
                self.tally.demand(Rule::Checkpoint, is_after_last, || format!("v{index} signs twice or out of order"));
                self.audit_statement(index, core, checkpoint);
            }
        }
    }

    fn audit_statement(&mut self, index: usize, core: &Core, mut checkpoint: Checkpoint) {
        let time = checkpoint.time;
        self.tally.demand(Rule::Checkpoint, self.plan.makes_checkpoints(), || format!("v{index} signs a checkpoint"));
        let nonces = match self.statements.all().find(|stated| stated.checkpoint.root == checkpoint.root) {
            Some(same) => Ok(same.nonces.clone()),
            None => self.proved_nonces(core, &checkpoint),
        };
        let nonces = match nonces {
            Ok(nonces) => nonces,
            Err(why) => return self.tally.breach(Rule::Proof, format!("v{index} proves no account at {time}: {why}")),
        };
        let state = self.replays.state_at(&nonces).filter(|state| {
            (state.height(), state.leaves.len() as u64, state.root())
                == (checkpoint.height, checkpoint.rows, checkpoint.root)
        });
        let Some(state) = state else {
            let detail = format!("v{index} signs for {time} a state that no replay of its messages gives");
            return self.tally.breach(Rule::Checkpoint, detail);
        };
        self.audit_proofs(index, core, &checkpoint, &state);
        let before = self.statements.last.insert(index, (time, nonces.clone()));
        let has_grown = before.is_none_or(|(_, before)| holds_all_of(&nonces, &before));
        self.tally.demand(Rule::Checkpoint, has_grown, || format!("v{index} signs for {time} less than it did before"));

        let signature = checkpoint.signatures[0];
        checkpoint.signatures.clear();
        let key = (time, checkpoint.text());
        let stated = self.statements.stated.entry(key).or_insert(Stated { checkpoint, nonces, is_certified: false });
        stated.checkpoint.signatures.push(signature);
        if stated.checkpoint.signatures.len() == self.observer.honest_quorum {
            stated.is_certified = true;
            self.tally.saw(Sight::Checkpoint);
            self.tally.saw_if(!state.state.rows().is_empty(), Sight::CheckpointOverContracts);
            self.tally.saw_if(self.plan.vices[self.leader_at(time)].is_some(), Sight::CheckpointLedByTraitor);
            let is_chain = self.statements.certified().is_sorted_by(|later, earlier| {
                later.checkpoint.time > earlier.checkpoint.time && holds_all_of(&later.nonces, &earlier.nonces)
            });
            self.tally
                .demand(Rule::Checkpoint, is_chain, || format!("with {time}, a checkpoint lacks part of an earlier"));
        }
    }

    fn proved_nonces(&self, core: &Core, checkpoint: &Checkpoint) -> Result<Nonces, String> {
        let mut nonces = Nonces::new();
        for &lane in self.observer.nonces.keys() {
            let proof = prove(core, checkpoint, StateKey::Account(lane))?;
            let nonce = proof.account(checkpoint, &lane).map_err(|error| error.to_string())?.nonce;
            nonces.extend((nonce > 0).then_some((lane, nonce)));
        }
        Ok(nonces)
    }

    /// Asks for the proof of one key: that of a leaf, or one that is next to it, or is before or after all.
    fn audit_proofs(&mut self, index: usize, core: &Core, checkpoint: &Checkpoint, state: &Replayed) {
        let key = match (self.dice.below(6), state.leaves[self.dice.below(state.leaves.len())].key()) {
            (0, _) => StateKey::Account(self.dice.one_of(&[Address::ZERO, self.validators[index].key.address()])),
            (1, _) => StateKey::Row(vec![self.dice.one_of(&[0, u8::MAX])]),
            (2, StateKey::Row(key)) => StateKey::Row([&key[..], &[0]].concat()),
            (_, key) => key,
        };
        let leaf = state.leaves.iter().find(|leaf| leaf.key() == key);
        self.tally.saw(if leaf.is_some() { Sight::Proof } else { Sight::ProofOfAbsence });
        let holds = prove(core, checkpoint, key.clone()).is_ok_and(|proof| match &key {
            StateKey::Row(key) => proof.row(checkpoint, key) == Ok(state.state.rows().get(key).cloned()),
            StateKey::Account(address) => proof.account(checkpoint, address).is_ok_and(|proved| {
                let expected = match leaf {
                    Some(&Leaf::Account { balance, nonce, last_id, .. }) => (balance, nonce, last_id),
                    _ => (0, 0, None),
                };
                (proved.balance, proved.nonce, proved.last_id) == expected
            }),
        });
        self.tally.demand(Rule::Proof, holds, || format!("v{index}'s proof of {key:?} at {} fails", checkpoint.time));
    }

    /// Checks the latest checkpoint that an honest node shows, as a client would and against the observer's record.
    pub(crate) fn audit_accepted(&mut self, node: Node, known: &[Checkpoint]) {
        let Some(latest) = known.first().filter(|latest| self.statements.accepted.insert((node, latest.time))) else {
            return;
        };
        let committee = self.network.committee();
        let is_true = self.statements.find(latest).is_some_and(|stated| stated.is_certified)
            && committee.check_checkpoint(latest).is_ok()
            && latest.signatures.iter().all(|signature| committee.signer_of_checkpoint(latest, signature).is_some());
        self.tally.demand(Rule::Checkpoint, is_true, || format!("{node} accepts a false checkpoint: {latest:?}"));
    }

    /// The validator that leads the period which this time is in.
    pub(crate) fn leader_at(&self, time_ms: u64) -> usize {
        let period = self.plan.history.as_ref().map_or(0, |history| time_ms / history.period_ms);
        (period % self.plan.validators as u64) as usize
    }
}
