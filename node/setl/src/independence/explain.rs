//! Puts a check into words, each obstacle with the idiom that avoids it.

use super::{Access, Analysis, Cause, Check, Hazard, MOST_OBSTACLES, Mode, Obstacle, Write, term::Head};
use crate::{
    BlockKind, Finding, Verdict,
    compile::{Program, Reading},
    fault::Fault,
    report::Code,
    syntax::{Kind, Span},
};

const ADMIT: &str = "`admit …`, which is checked only when validators vote";

impl Check {
    pub fn verdict(&self, program: &Program) -> Verdict {
        let finding = |obstacle: &Obstacle| finding(obstacle.fault(program), &obstacle.blocks(), program);
        Verdict { obstacles: self.obstacles.iter().map(finding).collect(), warnings: forgeable_claims(program) }
    }
}

fn finding(fault: Fault, blocks: &[usize], program: &Program) -> Finding {
    let error = fault.into_error(&program.source);
    let blocks = blocks.iter().map(|block| program.blocks[*block].name.clone()).collect();
    Finding {
        code: error.code,
        message: error.message,
        hint: error.hint.unwrap_or_default(),
        labels: error.labels,
        blocks,
    }
}

fn forgeable_claims(program: &Program) -> Vec<Finding> {
    let mut found = Vec::new();
    for (index, block) in program.blocks.iter().enumerate() {
        block.walk(|expr| {
            found.extend(matches!(expr.kind, Kind::IsSettled { has_issuer: false }).then_some((index, expr.span)))
        });
    }
    let warning = |(block, span): (usize, Span)| {
        let fault = Fault::new(Code::Forgeable, "anyone can forge this claim, as no issuer is named")
            .at(span)
            .hint("write `isSettled(ISSUER, claim(…))`, with the contract or account whose word you trust");
        finding(fault, &[block], program)
    };
    found.into_iter().take(MOST_OBSTACLES).map(warning).collect()
}

impl Obstacle {
    fn blocks(&self) -> Vec<usize> {
        match &self.0 {
            Cause::Conflict { accesses, .. } => accesses.iter().map(|access| access.block).collect(),
            Cause::Read { block, .. } => vec![*block],
            Cause::OutOfSteps => Vec::new(),
        }
    }

    /// Its places are in the program's source.
    pub fn fault(&self, program: &Program) -> Fault {
        match &self.0 {
            Cause::Conflict { field, accesses } => conflict(program, &program.fields[*field].name, accesses),
            Cause::Read { span, reading, hazard, .. } => hazard.fault(*span, *reading, &program.source),
            Cause::OutOfSteps => Fault::new(Code::TooHardToProve, format!("{} is too large to check", program.title()))
                .hint("the cost grows with the square of the accesses to one field; split the contract"),
        }
    }
}

fn conflict(program: &Program, field: &str, [other, write]: &[Access; 2]) -> Fault {
    let [first, second] = [other, write].map(|access| &program.blocks[access.block].name);
    let message = match other.block == write.block {
        true => format!("two lanes that run `{first}` can race on `{field}`"),
        false => format!("`{first}` and `{second}` can race on `{field}`"),
    };
    Fault::new(Code::Race, message)
        .noting(other.span, format!("one lane {}", other.mode.explanation()))
        .noting(write.span, format!("while another {}", write.mode.explanation()))
        .hint(safe_idiom(program, other, write))
}

impl Mode {
    fn explanation(self) -> String {
        match self {
            Self::Monotone => "relies on this not falling".to_owned(),
            Self::Exact(Reading::Monotone) => "reads this, which can fall even as entries grow".to_owned(),
            Self::Exact(reading) => format!("reads this {}", reading.explanation()),
            Self::Write(write) => match write {
                Write::Raise => "adds to it",
                Write::Add => "adds an amount that may be negative",
                Write::Subtract => "subtracts from it",
                Write::Insert => "adds a member",
                Write::Latch => "sets it",
                Write::Max => "raises it to a bound",
                Write::Min => "lowers it to a bound",
                Write::Remove => "removes a member",
                Write::Append => "appends to it",
                Write::Assign => "overwrites it",
            }
            .to_owned(),
        }
    }
}

fn safe_idiom(program: &Program, other: &Access, write: &Access) -> String {
    let terms = &Analysis::of(program).terms;
    let by_owner = |access: &Access| access.keys.iter().any(|key| *terms.parts(key.term).0 == Head::InstanceOwner);
    let by_authority = program.blocks[write.block].kind == BlockKind::Contract;
    let idiom = match (other.mode, write.mode) {
        _ if program.parallel && by_owner(other) && by_owner(write) => {
            "one owner can have many parallel instances, each a lane: key by `instance`, or drop `parallel`"
        }
        (Mode::Monotone, Mode::Write(Write::Add)) => {
            "show that the amount is not negative with an earlier guard, such as `v >= 0;`"
        }
        (Mode::Monotone | Mode::Exact(_), _) if by_authority => {
            return format!(
                "the owner's change may arrive first; if this is only a condition of entry, write it as {ADMIT}"
            );
        }
        (Mode::Monotone, _) => {
            "lanes cannot share a stock: let each lower only its own entry, `m[instance.owner]`, or have callers apply \
             and the owner hand the stock out in a contract block"
        }
        (Mode::Exact(_), Mode::Write(write)) if write.is_upward() => {
            "what other lanes raise may be read only in a guard such as `x >= n` or `x in s`; to refuse a repeat, key \
             it by `instance.owner`; to enforce a cap, let callers apply and the owner pick"
        }
        (_, Mode::Write(Write::Append)) | (Mode::Write(Write::Append), _) => {
            "lanes have no common order: collect entries in a set or a map of counts, and let the owner put them in \
             order in a contract block"
        }
        (Mode::Write(Write::Insert), Mode::Write(Write::Remove))
        | (Mode::Write(Write::Remove), Mode::Write(Write::Insert)) => {
            "count entries in a map with `+= 1` and `-= 1`; or guard the two with `not x in s` and `x in s`, each \
             caller adding only its own `instance.owner`"
        }
        (Mode::Write(first), Mode::Write(second)) if first.family().is_some() && second.family().is_some() => {
            "change a shared field in one way only: `+=` and `-=`, or `max=`, or `min=`"
        }
        _ => {
            "the result depends on which lane comes first: keep the best with `max=` or `min=`, count with `+=`, or give \
             each lane its own entry, `m[instance.owner]`, and let the owner decide in a contract block"
        }
    };
    idiom.to_owned()
}

impl Hazard {
    pub fn fault(&self, span: Span, reading: Reading, text: &str) -> Fault {
        let (why, idiom) = match self {
            Self::ExactBalance => ("anyone can pay into the account", "write a guard `balanceOf(a) >= n`"),
            Self::OthersBalance => ("the account may be spent from", "read only the balances of your own lane"),
            Self::Unsettled => {
                ("the claim may be settled at any time", "use `isSettled(…)` only as a guard, never negated")
            }
            Self::UnknownAccount => (
                "the account, and so who writes the field, is not known",
                "name the account by its address or a template argument, so that it is known when the contract is created",
            ),
            Self::AccountKnownLater => (
                "that depends on the account's code, which a template alone does not show",
                "each contract is checked again when it is created, and is proved if no other lane can upset the read",
            ),
            Self::Written { upward: true, .. } => {
                ("other lanes raise it", "write a guard such as `x >= n` or `x in s`")
            }
            Self::Written { .. } => ("other lanes write it", "read only constants and what your own lane writes"),
        };
        let message = format!("another lane may upset `{}`: {why}", span.quote(text));
        let fault = Fault::new(Code::UnsafeRead, message).hint(format!("{idiom}; or check it with {ADMIT}"));
        let fault = fault.noting(span, format!("read {}", reading.explanation()));
        let Self::Written { program, contract, span, .. } = self else { return fault };
        let source = crate::fault::Source { text: &program.source, offset: 0, origin: Some(program.origin(contract)) };
        fault.also(source.label(*span, "written here".to_owned()))
    }
}
