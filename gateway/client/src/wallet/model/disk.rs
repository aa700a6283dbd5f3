//! Crashes and disk errors, at the steps where a file changes.

use std::{cell::Cell, io, panic::AssertUnwindSafe};

use futures_util::FutureExt;

/// What goes wrong at one step of one process. Each file written is two steps: before its rename, and after.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mishap {
    None,
    CrashAt(u32),
    ErrorAt(u32),
}

/// The panic that stands for a killed process. The wallet writes nothing while it unwinds.
struct Crash;

tokio::task_local! {
    static MISHAP: Mishap;
    static STEPS: Cell<u32>;
}

/// Called by the wallet at each step.
pub fn step() -> io::Result<()> {
    let Ok(step) = STEPS.try_with(|steps| steps.replace(steps.get() + 1)) else { return Ok(()) };
    match MISHAP.get() {
        Mishap::CrashAt(at) if at == step => std::panic::resume_unwind(Box::new(Crash)),
        Mishap::ErrorAt(at) if at == step => Err(io::ErrorKind::StorageFull.into()),
        _ => Ok(()),
    }
}

/// Runs a process until it ends or crashes, and gives the number of steps that it reached.
pub(super) async fn run(mishap: Mishap, process: impl Future<Output = ()>) -> u32 {
    let counted = async {
        match AssertUnwindSafe(process).catch_unwind().await {
            Err(panic) if !panic.is::<Crash>() => std::panic::resume_unwind(panic),
            _ => STEPS.with(Cell::get),
        }
    };
    MISHAP.scope(mishap, STEPS.scope(Cell::new(0), counted)).await
}
