//! `verify`, which is looked at in step 3 only.

use std::collections::BTreeSet;

use fastset_protocol::{Address, Kind, MAX_VERIFIERS};

use super::{Frame, Machine, pure, read::Located};
use crate::{
    Int, Requirement, Stage, Type, Value,
    fault::{Fault, Result, counted},
    meter,
    report::Code,
    store::Place,
    syntax::Expr,
};

impl Machine<'_> {
    pub(super) fn written_verify(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        self.at_admission(|machine, signed| machine.verify_operands(frame, expr, signed))
    }

    fn verify_operands(&mut self, frame: &Frame, expr: &Expr, signed: &[Address]) -> Result<()> {
        let located = self.locate(frame, &expr.operands[0])?;
        let quorum = self.value(frame, &expr.operands[1])?;
        let quorum = pure::int(&quorum, &expr.operands[1])?;
        if let Located::Stored(stored) = &located
            && stored.place.ty == Type::Set
            && self.is_met_by_look_up(&stored.place, signed, quorum)?
        {
            return Ok(());
        }
        let signers = self.load(frame, &expr.operands[0], located)?;
        self.verify(&pure::signers(&signers, &expr.operands[0])?, quorum)
    }

    /// A stored set may be too large to load, so those who have signed are looked up in it first.
    fn is_met_by_look_up(&mut self, set: &Place, signed: &[Address], quorum: &Int) -> Result<bool> {
        if *quorum <= Int::ZERO || self.store.size(set)? <= signed.len() as u64 {
            return Ok(false);
        }
        let mut count = 0u64;
        for signer in signed.iter().collect::<BTreeSet<_>>() {
            count += u64::from(self.store.is_present(&set.entry(Value::Address(*signer)))?);
        }
        Ok(Int::from(count) >= *quorum)
    }

    pub(super) fn verify(&mut self, listed: &BTreeSet<Address>, quorum: &Int) -> Result<()> {
        let Stage::Admit { signers: signed } = self.job().stage else { return Ok(()) };
        self.store.meter.charge(meter::ROW + (signed.len() + listed.len()) as u64 * 4 * meter::STEP)?;
        let has_key = |address: &Address| address.kind() == Kind::User && *address != Address::ZERO;
        let signers: Vec<Address> = listed.iter().copied().filter(has_key).collect();
        let quorum = reachable_quorum(quorum, signers.len(), listed.len())?;
        let signed =
            signed.iter().filter(|signer| signers.binary_search(signer).is_ok()).collect::<BTreeSet<_>>().len();
        let comparison = meter::STEP + signers.len() as u64 * meter::CODED_BYTE;
        let requirement = Requirement { signers, quorum, signed };
        if signed < quorum {
            self.store.meter.charge(self.outcome.missing.len() as u64 * comparison)?;
            if !self.outcome.missing.contains(&requirement) {
                self.outcome.missing.push(requirement);
            }
        }
        Ok(())
    }
}

fn reachable_quorum(quorum: &Int, able: usize, listed: usize) -> Result<usize> {
    let why = match quorum.to_u128().and_then(|quorum| usize::try_from(quorum).ok()) {
        _ if *quorum <= Int::ZERO => "a quorum is at least 1".to_owned(),
        Some(quorum) if quorum <= able.min(MAX_VERIFIERS + 1) => return Ok(quorum),
        Some(quorum) if quorum <= able => format!("a message carries at most {MAX_VERIFIERS} verifiers"),
        _ => format!("it names {}", counted(able, "signer")),
    };
    let message = format!("a `verify` with quorum {} can never be met: {why}", Value::from(quorum.clone()).brief());
    let hint = (able < listed).then_some("only users have keys; a contract or instance cannot sign");
    Err(Fault::new(Code::Unverifiable, message).or_hint(hint))
}
