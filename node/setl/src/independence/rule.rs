//! The checker's rules by name, so that a test can drop each in turn and see races slip through.

use crate::compile::Reading;

macro_rules! rules {
    ($($(#[$doc:meta])* $rule:ident,)*) => {
        /// One thing that the checker insists on. Without any one of them it would be unsound.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Rule {
            $($(#[$doc])* $rule,)*
        }

        impl Rule {
            pub const ALL: &[Self] = &[$(Self::$rule),*];
        }
    };
}

rules! {
    /// A read under `not` is exact.
    NegationIsExact,
    /// A read in an `if` condition is exact.
    ConditionIsExact,
    /// A read in an equality, or as an upper bound, is exact.
    BoundIsExact,
    /// A read inside arithmetic is exact.
    ArithmeticIsExact,
    /// A read that picks an entry is exact.
    KeyIsExact,
    /// A read that is stored or passed on is exact.
    ValueIsExact,
    /// A read inside a `Claims` value is exact, even in its `verify`.
    CodeIsExact,
    /// A map's size and keys can shrink as its entries rise.
    MapsAreNotSets,
    /// An addition is upward only if its amount is shown not to be negative.
    AdditionNeedsSign,
    /// Only upward writes leave a monotone read alone.
    MonotoneNeedsUpward,
    /// Commutative writes of different kinds conflict.
    KindsMustMatch,
    /// Assignments, removals and appends conflict with every write.
    OtherWritesConflict,
    /// Two keys may be equal, unless both are their lanes' own or they are different literals.
    KeysMayBeEqual,
    /// `size` and whole-collection uses touch every key.
    WholeTouchesEveryKey,
    /// The owner of a parallel instance does not tell lanes apart as a key.
    ParallelOwnersMayBeEqual,
    /// Nor does pinning that owner put two calls in one lane.
    ParallelPinsDoNotCount,
    /// Only a constant pins the owner.
    PinsAreConstants,
    /// A guard in one branch says nothing after the `if`.
    BranchesGiveNoFacts,
    /// `admit` says nothing at step 7.
    AdmitGivesNoFacts,
    /// What a guard said of a field does not hold after a write.
    WritesMakeNewValues,
    /// What a guard said of a name does not hold after it is bound again.
    RebindingMakesNewValues,
    /// `time` and parameters are unrelated between two calls.
    CallsAreUnrelated,
    /// An instance block can race itself.
    BlocksRaceThemselves,
    /// The instance constructor can race too.
    InstanceConstructorsRace,
    /// A contract block can race an instance block.
    ContractBlocksRace,
    /// A native balance may be read only monotonically.
    BalancesAreMonotone,
    /// A native balance may be read only by its own lane.
    BalancesAreOwn,
    /// `isSettled` may be read only monotonically.
    SettledIsMonotone,
    /// A field of an account that is not known cannot be read.
    AccountsMustBeKnown,
}

/// The rules in force: all of them, but in a test.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    dropped: Option<Rule>,
}

impl Rules {
    pub const ALL: Self = Self { dropped: None };

    pub fn without(rule: Rule) -> Self {
        Self { dropped: Some(rule) }
    }

    pub fn has(self, rule: Rule) -> bool {
        self.dropped != Some(rule)
    }

    pub fn is_monotone(self, reading: Reading) -> bool {
        !self.has(match reading {
            Reading::Monotone | Reading::Admission => return true,
            Reading::Negated => Rule::NegationIsExact,
            Reading::Condition => Rule::ConditionIsExact,
            Reading::Bounded => Rule::BoundIsExact,
            Reading::Computed => Rule::ArithmeticIsExact,
            Reading::Key => Rule::KeyIsExact,
            Reading::Value => Rule::ValueIsExact,
            Reading::Code => Rule::CodeIsExact,
        })
    }
}
