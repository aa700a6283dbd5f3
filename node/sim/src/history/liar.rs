//! What Byzantine validators say about checkpoints. They make none themselves, but know all that the observer does.

use fastset_protocol::{Checkpoint, Digest, Leaf};
use fastset_validator::{
    Bulletin, Code, LogStart, Piece, Refusal, Reply, SnapshotRow, Statement,
    store::{Table, encode},
};

use super::Act;
use crate::{Sight, dice::Dice, replay::Replayed, world::World};

/// How many of the last statements of honest validators a traitor signs too.
const COPIED_STATEMENTS: usize = 2;
/// Honest validators have let a statement go by the time that they have made this many more with no quorum.
const STALE_PERIODS: usize = 2;

/// How often, in percent, a traitor does each bad thing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CheckpointVices {
    /// Whether it signs what honest validators sign, in the first storm and after the lull. In the lull it does.
    helps_at_first: bool,
    helps_at_last: bool,
    false_cuts: u64,
    false_statements: u64,
    false_checkpoints: u64,
    false_pieces: u64,
}

impl CheckpointVices {
    pub(super) fn new(dice: &mut Dice) -> Self {
        Self {
            helps_at_first: dice.chance(70),
            helps_at_last: dice.chance(40),
            false_cuts: dice.one_of(&[0, 40, 100]),
            false_statements: dice.one_of(&[0, 0, 20, 60]),
            false_checkpoints: dice.one_of(&[0, 30, 100]),
            false_pieces: dice.one_of(&[0, 60, 100, 100]),
        }
    }
}

impl World {
    /// A traitor's bulletin. Each peer gets another.
    pub(crate) fn false_bulletin(&mut self, traitor: usize, height: u64) -> Bulletin {
        let Some(vices) = self.plan.history.as_ref().map(|history| history.vices[traitor]) else {
            return Bulletin::default();
        };
        let (helps, vices) = match self.act {
            Act::FirstStorm => (vices.helps_at_first, vices),
            Act::Lull => (true, CheckpointVices { false_statements: 0, ..vices }),
            Act::LaggardIsLate { .. } | Act::LaggardIsBack => (vices.helps_at_last, vices),
        };
        let copied = self.statements.all().take(if helps { COPIED_STATEMENTS } else { 0 });
        let copied = Vec::from_iter(copied.map(|stated| stated.checkpoint.clone()));
        let statements = copied.into_iter().rev().map(|one| self.false_statement(traitor, vices, one)).collect();
        let latest = if self.dice.chance(vices.false_checkpoints) { self.false_checkpoint() } else { None };
        Bulletin { latest, cut: self.false_cut(traitor, vices, height), statements }
    }

    /// As a leader it names the height at which it was first asked, or others.
    fn false_cut(&mut self, traitor: usize, vices: CheckpointVices, height: u64) -> Option<(u64, u64)> {
        let now_ms = self.true_clock_ms();
        let period_ms = self.plan.history.as_ref()?.period_ms;
        let time_ms = now_ms - now_ms % period_ms;
        if self.leader_at(now_ms) != traitor {
            return self.dice.chance(vices.false_cuts).then_some((time_ms, 0));
        }
        if self.dice.chance(vices.false_cuts) {
            self.tally.saw(Sight::FalseCut);
            let settled = self.observer.settled.len() as u64;
            return Some((time_ms, self.dice.one_of(&[0, height.saturating_sub(1), height + 1, settled, u64::MAX])));
        }
        let cut = &mut self.validators[traitor].cut;
        if now_ms >= time_ms + period_ms / 3 && cut.is_none_or(|(then_ms, _)| then_ms != time_ms) {
            *cut = Some((time_ms, height));
        }
        *cut
    }

    fn false_statement(&mut self, traitor: usize, vices: CheckpointVices, mut checkpoint: Checkpoint) -> Statement {
        let borrowed = std::mem::take(&mut checkpoint.signatures);
        let key = self.validators[traitor].key.clone();
        if !self.dice.chance(vices.false_statements) {
            checkpoint.sign(&key);
            return Statement { checkpoint, is_certified: false, pinned_height: 0 };
        }
        self.tally.saw(Sight::FalseStatement);
        match self.dice.below(4) {
            0 => checkpoint.root = Digest(self.dice.bytes()),
            1 => checkpoint.time = self.dice.one_of(&[0, u64::MAX]),
            2 => checkpoint.signatures = borrowed,
            _ => {}
        }
        checkpoint.sign(&key);
        let pinned_height = self.dice.one_of(&[0, checkpoint.height + 1, u64::MAX]);
        Statement { checkpoint, is_certified: true, pinned_height }
    }

    /// A forged checkpoint, or a true one that honest validators may never have seen and may serve no more.
    fn false_checkpoint(&mut self) -> Option<Checkpoint> {
        let kind = self.dice.below(6);
        let mut checkpoint =
            self.statements.certified().nth(if kind < 3 { 0 } else { STALE_PERIODS })?.checkpoint.clone();
        match kind {
            0 => checkpoint.root = Digest(self.dice.bytes()),
            1 => checkpoint.time = u64::MAX,
            2 => checkpoint.signatures.truncate(1),
            _ => {}
        }
        self.tally.saw_if(kind < 3, Sight::ForgedCheckpoint);
        self.traitors().into_iter().for_each(|traitor| checkpoint.sign(&self.validators[traitor].key));
        let padding = checkpoint.signatures.clone().into_iter().cycle().take(self.plan.validators);
        checkpoint.signatures = padding.collect();
        Some(checkpoint)
    }

    /// The claim that its log starts further on.
    pub(crate) fn false_log_start(&mut self, from: u64, height: u64) -> Reply {
        self.tally.saw(Sight::FalseLogStart);
        let position = self.dice.one_of(&[0, from.saturating_add(1), height, height + 1, u64::MAX]);
        let time_ms = self.dice.one_of(&[0, self.true_clock_ms(), u64::MAX]);
        Reply::Pruned(LogStart { position, time_ms })
    }

    /// A traitor's answer to a request for a piece.
    pub(crate) fn false_piece(&mut self, traitor: usize, root: Digest, first: u64) -> Reply {
        let refused = Reply::Refused(Box::new(Refusal::new(Code::Pruned, "no")));
        let stated = self.statements.all().find(|stated| stated.checkpoint.root == root);
        let state = stated.and_then(|stated| self.replays.state_at(&stated.nonces));
        let Some(state) = state.filter(|state| first < state.leaves.len() as u64) else { return refused };
        let height = self.dice.one_of(&[0, 1, 3, 12]).min(first.trailing_zeros());
        let mut piece = true_piece(&state, first, height);
        let percent = self.plan.history.as_ref().map_or(0, |history| history.vices[traitor].false_pieces);
        if !self.dice.chance(percent) {
            return Reply::Piece(piece);
        }
        self.tally.saw(Sight::FalsePiece);
        match self.dice.below(8) {
            0 => return refused,
            1 => piece = true_piece(&state, 0, 0),
            2 => piece = Piece { first, ..true_piece(&state, piece.end() % state.leaves.len() as u64, 0) },
            3 => drop(piece.rows.pop()),
            4 => piece.rows.push(piece.rows[0].clone()),
            _ => {
                let forged = self.dice.below(piece.rows.len());
                piece.rows[forged] = match state.leaves[first as usize + forged].clone() {
                    Leaf::Row { key, .. } => SnapshotRow::of_setl(&key, &[]),
                    Leaf::Account { address, balance, nonce, last_id } => {
                        row_of(&state, &Leaf::Account { address, balance: balance + 1, nonce, last_id })
                    }
                };
            }
        }
        Reply::Piece(piece)
    }
}

fn true_piece(state: &Replayed, first: u64, height: u32) -> Piece {
    let leaves = state.leaves.iter().skip(first as usize).take(1 << height);
    let rows = leaves.map(|leaf| row_of(state, leaf)).collect();
    Piece { first, height, rows, path: state.tree.path_of_subtree(height, first as usize >> height) }
}

fn row_of(state: &Replayed, leaf: &Leaf) -> SnapshotRow {
    match leaf {
        Leaf::Row { key, .. } => SnapshotRow::of_setl(key, &state.state.rows()[key]),
        Leaf::Account { address, balance, nonce, last_id } => {
            let mut stored = encode(&(balance, nonce));
            stored.extend(last_id.iter().flat_map(|id| id.0));
            SnapshotRow::from_stored(Table::Accounts, &address.to_bytes(), &stored).expect("that is an account's row")
        }
    }
}
