//! Counts work. What is charged never depends on a cache, so every validator counts alike.
//!
//! Nor does it depend, beyond a small factor, on anything that another lane may change beneath a proved message:
//! an addition, insertion or append costs the same whatever is already there.

use crate::{
    Value,
    fault::{Fault, Result},
    limits,
    report::Code,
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
pub(crate) const SCAN: u64 = 50_000;
/// Each byte that is encoded, hashed or decoded.
pub(crate) const CODED_BYTE: u64 = 4;
/// Each byte kept for good, in a row or an effect.
pub(crate) const KEPT_BYTE: u64 = 8;
/// Each step of the independence checker.
pub(crate) const CHECKER_STEP: u64 = 40;

/// At step 7, proved code that is valid does at most about 2.5 times the work that it did at step 3, so it never meets
/// this multiple of the limit. But a validator that is behind runs it on an older state, where it may do any amount of
/// work before it reaches the guard that fails.
const BACKSTOP: u64 = 4;

pub(crate) struct Meter {
    used: u64,
    limit: u64,
}

impl Meter {
    pub fn limited() -> Self {
        Self { used: 0, limit: limits::WORK }
    }

    /// For step 7, as long as all the code is proved.
    pub fn backstopped() -> Self {
        Self { used: 0, limit: BACKSTOP * limits::WORK }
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
        if self.used > self.limit { Err(exhausted()) } else { Ok(()) }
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
