//! A heavy message's run, which a core hands out so that other messages need not wait for it.

use std::sync::Arc;

use fastset_protocol::Address;
use fastset_setl::{Engine, Stage, State};
use smallvec::SmallVec;

use crate::{ledger::Ledger, message::Signed, run::Run, store::StoreError};

/// The most messages of step 3 that may be out as jobs. Past this, heavy ones are refused as overload.
pub(crate) const MAX_VALIDATING_JOBS: usize = 1024;

/// Names one job of one core.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub(crate) u64);

/// What a message is run for: a [`Stage`] that owns its signers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Admit { signers: SmallVec<[Address; 2]> },
    Endorsed,
    Settle,
}

impl Purpose {
    pub(crate) fn stage(&self) -> Stage<'_> {
        match self {
            Self::Admit { signers } => Stage::Admit { signers },
            Self::Endorsed => Stage::Endorsed,
            Self::Settle => Stage::Settle,
        }
    }
}

/// Each job must be run, and its result given back to its core. Results may come back in any order.
#[derive(Debug)]
pub struct Job {
    pub(crate) id: JobId,
    pub(crate) signed: Arc<Signed>,
    pub(crate) purpose: Purpose,
    pub(crate) engine: Arc<Engine>,
    pub(crate) keeps_effects: bool,
}

/// A job with its result.
#[derive(Debug)]
pub struct Finished {
    pub(crate) job: Job,
    pub(crate) run: Box<Run>,
}

impl Job {
    /// `ledger` is any snapshot of the core's store from after the turn that gave this job.
    pub fn run(self, ledger: &Ledger) -> Result<Finished, StoreError> {
        let attempt =
            |state: &dyn State| self.engine.attempt(state, self.signed.message(), self.purpose.stage(), u64::MAX);
        let run = Run::record(ledger, ledger.height()?, self.keeps_effects, attempt)?;
        Ok(Finished { job: self, run })
    }
}

impl Finished {
    pub fn id(&self) -> JobId {
        self.job.id
    }
}
