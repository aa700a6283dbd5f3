//! Reads of anything but a contract's own fields: balances, settled claims, and other accounts' fields.

use std::sync::Arc;

use fastset_protocol::{Address, Kind};

use super::{
    Access, Analysis, Cause, Check, Key, Mode, Obstacle, Rule, World,
    collect::Use,
    term::{Head, Term},
};
use crate::{
    BlockKind, Type, Value,
    compile::{Program, Reading},
    fault::Result,
    store::Account,
    syntax::Span,
};

pub(super) struct OutsideRead {
    pub block: usize,
    pub span: Span,
    pub reading: Reading,
    pub target: Target,
}

pub(super) enum Target {
    Balance(Key),
    Settled,
    /// `is_list` says that `.last` is taken of it; if it is an address instead, that reads an unknown account.
    Field {
        account: Term,
        name: Span,
        keys: Vec<Key>,
        usage: Use,
        is_list: bool,
    },
}

/// How another lane could upset a read.
#[derive(Clone)]
pub(crate) enum Hazard {
    ExactBalance,
    OthersBalance,
    /// `isSettled` is read in a way that a new claim would change.
    Unsettled,
    UnknownAccount,
    /// The account will be known when a contract is created, but a template is being checked.
    AccountKnownLater,
    Written {
        program: Arc<Program>,
        contract: Address,
        span: Span,
        upward: bool,
    },
}

impl Hazard {
    pub fn of_balance(monotone: bool, own: bool) -> Option<Self> {
        (!monotone).then_some(Self::ExactBalance).or((!own).then_some(Self::OthersBalance))
    }
}

/// One read of another account's field.
pub(crate) struct Reader {
    /// The lane that reads, if that is known.
    pub lane: Option<Address>,
    /// For each key, whether it is an account of the lane that reads.
    pub own_keys: Vec<bool>,
    pub monotone: bool,
}

impl Reader {
    /// The first write in the account's code that another lane could make, and that could change this read.
    pub fn hazard(&self, account: &Account, program: &Arc<Program>, field: usize, steps: &mut u64) -> Option<Hazard> {
        let analysis = Analysis::of(program);
        analysis.accesses[field].iter().find_map(|access| {
            *steps += 1;
            let Mode::Write(write) = access.mode else { return None };
            let apart = access.keys.iter().zip(&self.own_keys).any(|(key, own)| key.own && *own);
            let harmless = apart || (self.monotone && write.is_upward()) || !self.is_raced_by(access, account, program);
            let (contract, span, upward) = (account.contract_address(), access.span, write.is_upward());
            (!harmless).then(|| Hazard::Written { program: program.clone(), contract, span, upward })
        })
    }

    /// Whether a lane other than the reader's can make this write, once the account exists.
    fn is_raced_by(&self, write: &Access, account: &Account, program: &Program) -> bool {
        let analysis = Analysis::of(program);
        let reader = || analysis.terms.find(Head::Literal(self.lane?.into()), &[]);
        match program.blocks[write.block].kind {
            BlockKind::InstanceConstructor if account.instance.is_some() => false,
            kind if account.instance.is_some() || kind == BlockKind::Contract => self.lane != Some(account.lane()),
            _ => !reader().is_some_and(|reader| analysis.blocks[write.block].pins.contains(&reader)),
        }
    }
}

impl Analysis {
    pub(super) fn check_outside_reads(
        &self,
        program: &Program,
        owner: Option<Address>,
        mut world: Option<&mut dyn World>,
        check: &mut Check,
    ) -> Result<()> {
        for read in &self.outside {
            if check.is_over() {
                break;
            }
            check.steps += 1;
            // Only the owner's lane runs the constructor and the contract blocks.
            let lane = owner.filter(|_| !program.blocks[read.block].kind.has_instance());
            let hazard = match &read.target {
                Target::Settled => Ok(self.is_exact(read, Rule::SettledIsMonotone).then_some(Hazard::Unsettled)),
                Target::Balance(key) => self.balance_hazard(read, *key, lane, &mut world),
                Target::Field { .. } => self.field_hazard(program, read, lane, &mut world, &mut check.steps),
            };
            let OutsideRead { block, span, reading, .. } = *read;
            let hazard = hazard.map_err(|fault| {
                fault.or_at(span).hint("an account that a contract reads must exist before the contract is created")
            })?;
            check.obstacles.extend(hazard.map(|hazard| Obstacle(Cause::Read { block, span, reading, hazard })));
        }
        Ok(())
    }

    fn is_exact(&self, read: &OutsideRead, rule: Rule) -> bool {
        !self.rules.is_monotone(read.reading) && self.rules.has(rule)
    }

    fn address(&self, term: Term) -> Option<Address> {
        self.terms.literal(term).and_then(Value::as_address)
    }

    fn balance_hazard(
        &self,
        read: &OutsideRead,
        key: Key,
        lane: Option<Address>,
        world: &mut Option<&mut dyn World>,
    ) -> Result<Option<Hazard>> {
        let own = match (self.address(key.term), lane, world) {
            (Some(address), Some(lane), Some(world)) => world.lane(&address)? == lane,
            _ => key.own || !self.rules.has(Rule::BalancesAreOwn),
        };
        Ok(Hazard::of_balance(!self.is_exact(read, Rule::BalancesAreMonotone), own))
    }

    fn field_hazard(
        &self,
        program: &Program,
        read: &OutsideRead,
        lane: Option<Address>,
        world: &mut Option<&mut dyn World>,
        steps: &mut u64,
    ) -> Result<Option<Hazard>> {
        let Target::Field { account, name, keys, usage, is_list } = &read.target else { return Ok(None) };
        let (Some(address), Some(world)) = (self.address(*account), world) else {
            let is_named = matches!(self.terms.parts(*account).0, Head::Argument(_) | Head::Literal(_));
            let hazard = if is_named { Hazard::AccountKnownLater } else { Hazard::UnknownAccount };
            return Ok(self.rules.has(Rule::AccountsMustBeKnown).then_some(hazard));
        };
        let (account, code) = world.code(&address)?;
        let place = crate::run::field_of(&account, &code, name.of(&program.source))?;
        let (count, rises, ty) = usage.narrow(&place.ty, keys.len(), self.rules);
        if *is_list && ty != Some(&Type::List) {
            return Ok(Some(Hazard::UnknownAccount));
        }
        let is_owner =
            |key: &Key| self.address(key.term).is_some_and(|key| key.kind() == Kind::User && Some(key) == lane);
        let own_keys = keys[..count].iter().map(|key| key.own || is_owner(key)).collect();
        let reader = Reader { lane, own_keys, monotone: rises && read.reading == Reading::Monotone };
        Ok(reader.hazard(&account, &code, place.field, steps))
    }
}
