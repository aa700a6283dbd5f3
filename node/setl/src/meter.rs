//! Counts work. What is charged follows from the message and the state alone, so every validator counts alike.
//!
//! In one state, step 7 is never charged more than step 3. `docs/independence.md` argues that, and the two bounds below.

use fastset_protocol::Policy;

use crate::{
    Stage, Value,
    fault::{Fault, Result},
    limits,
    report::Code,
    store::FLAT_ROW_BYTES,
};

/// Each byte of a message's text.
pub(crate) const TEXT_BYTE: u64 = 20;
/// Each template or contract that a run uses, and each byte of its source and arguments.
pub(crate) const PROGRAM: u64 = 20_000;
pub(crate) const PROGRAM_BYTE: u64 = 50;
/// Each expression evaluated, besides one unit for each byte of its value.
pub(crate) const STEP: u64 = 30;
/// Each row or balance looked at.
pub(crate) const ROW: u64 = 1_500;
/// Each call to `State::scan`.
const SCAN: u64 = 50_000;
/// Each byte that is encoded, hashed or decoded.
pub(crate) const CODED_BYTE: u64 = 4;
/// Each byte kept for good, in a row or an effect.
pub(crate) const KEPT_BYTE: u64 = 8;
/// Each step of the independence checker.
pub(crate) const CHECKER_STEP: u64 = 40;

/// The most that one check of independence takes.
pub(crate) const CHECK: u64 = limits::CHECKER_STEPS * CHECKER_STEP;

/// Other lanes can raise a proved message's work to less than 2.5 times what step 3 charged, so a valid run never meets
/// this multiple of the limit. But a validator that is behind runs it on an older state, where it may do any amount of
/// work before it reaches the guard that fails.
const BACKSTOP: u64 = 4;

/// The most that other lanes can add to the size of an `Int`: it would take 2^64 additions to pass it.
const GROWN_INT_BYTES: u64 = (limits::SUM_BITS as u64 + 64) / 8;
const _: () = assert!(2 * (ROW + GROWN_INT_BYTES) < 5 * ROW, "the read of an Int must grow less than 2.5 times");

/// Validators of release 0.1.0 do not charge for a scan whose rows an `admit` or `verify` has read, and what they certify
/// must settle. Each scan that they miss comes with two rows that they charge for. So scans may take this multiple of
/// the limit before they count towards the backstop.
const SCAN_ALLOWANCE: u64 = (SCAN + FLAT_ROW_BYTES as u64).div_ceil(2 * ROW);

pub(crate) struct Meter {
    used: u64,
    limit: u64,
    /// The work that scans may yet do on top of the limit.
    spare_for_scans: u64,
    /// The work at which the host wants the run interrupted. It has no say in any run that it lets finish.
    patience: u64,
    is_interrupted: bool,
}

impl Meter {
    pub fn limited() -> Self {
        Self { used: 0, limit: limits::WORK, spare_for_scans: 0, patience: u64::MAX, is_interrupted: false }
    }

    pub fn backstopped() -> Self {
        Self { limit: BACKSTOP * limits::WORK, ..Self::limited() }
    }

    /// An endorsed message has met the limit in an honest voter's state, so it is held only to what step 7 asks.
    pub fn for_message(stage: Stage, policy: Policy) -> Self {
        match (stage, policy) {
            (Stage::Admit { .. }, _) => Self::limited(),
            // Here the backstop decides whether a message is skipped, so every release must put it in the same place.
            (Stage::Endorsed | Stage::Settle, Policy::Any) => Self::backstopped(),
            (Stage::Endorsed | Stage::Settle, Policy::Proved) => {
                Self { spare_for_scans: SCAN_ALLOWANCE * limits::WORK, ..Self::backstopped() }
            }
        }
    }

    /// Applies the ordinary limit, to the work already done too.
    pub fn restrict(&mut self) -> Result<()> {
        self.limit = limits::WORK;
        self.charge(0)
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn charge(&mut self, work: u64) -> Result<()> {
        self.used = self.used.saturating_add(work);
        if self.is_exhausted() { Err(exhausted()) } else { self.foresee(0) }
    }

    pub fn interrupt_after(&mut self, work: u64) {
        self.patience = work;
    }

    /// Interrupts the run now if this much more work would. Call it before work that is charged only afterwards.
    pub fn foresee(&mut self, work: u64) -> Result<()> {
        self.is_interrupted |= self.used.saturating_add(work) > self.patience;
        if self.is_interrupted { Err(exhausted()) } else { Ok(()) }
    }

    /// Charges for work that a cache has saved, and that therefore does not bring an interruption nearer.
    pub fn charge_saved(&mut self, work: u64) -> Result<()> {
        self.patience = self.patience.saturating_add(work);
        self.charge(work)
    }

    pub fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    /// Charges for one call to `State::scan`, which gave rows of this many bytes.
    pub fn charge_scan(&mut self, row_bytes: u64) -> Result<()> {
        let work = SCAN + row_bytes;
        let spared = work.min(self.spare_for_scans);
        self.spare_for_scans -= spared;
        self.limit += spared;
        self.charge(work)
    }

    pub fn is_exhausted(&self) -> bool {
        self.used > self.limit
    }

    /// Charges for values that go into an effect, and perhaps a row as well.
    pub fn keep<'a>(&mut self, values: impl IntoIterator<Item = &'a Value>) -> Result<()> {
        self.charge(2 * KEPT_BYTE * values.into_iter().map(|value| value.measure().bytes).sum::<u64>())
    }

    /// Charges for an expression's value, and holds it to the limits on values.
    pub fn built(&mut self, value: &Value) -> Result<()> {
        self.charge(STEP + bounded_size(value)?)
    }
}

pub(crate) fn bounded_size(value: &Value) -> Result<u64> {
    let measure = value.measure();
    if measure.depth > limits::VALUE_DEPTH {
        return Err(Fault::new(Code::ValueTooLarge, format!("the value nests more than {} deep", limits::VALUE_DEPTH)));
    }
    require_size(measure.bytes).map(|()| measure.bytes)
}

pub(crate) fn require_size(bytes: u64) -> Result<()> {
    if bytes <= limits::VALUE_BYTES {
        return Ok(());
    }
    let fault = Fault::new(Code::ValueTooLarge, format!("the value is larger than {} bytes", limits::VALUE_BYTES));
    Err(fault.hint("a field may grow without limit, but a large one can be used only by entry or through `size`"))
}

fn exhausted() -> Fault {
    Fault::new(Code::TooMuchWork, format!("this takes more than the {} units of work allowed", limits::WORK))
        .hint("split it into several messages, and use large collections by entry instead of whole")
}
