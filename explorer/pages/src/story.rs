//! What a message did, in plain words.

use std::fmt;

use fastset_protocol::{Address, Kind};
use fastset_setl::{Effect, Int, Operation, Value};

use crate::{
    html::{Html, html, join, maybe, text},
    names::Names,
    parts::{Commas, Icon, amount, expandable, named_address, snippet},
};

/// How much of a call's arguments or a claim's values a sentence shows.
const MAX_SENTENCE_CHARS: usize = 150;
/// The field of a token contract that maps holders to amounts.
pub(crate) const TOKEN_FIELD: &str = "balance";

/// The sorts of effect, each with its own colour.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Deed {
    Fee,
    Write,
    Claim,
    Payment,
    Creation,
    Call,
}

impl Deed {
    pub(crate) fn of(effect: &Effect) -> Self {
        match effect {
            Effect::Fee { .. } => Self::Fee,
            Effect::Wrote { .. } => Self::Write,
            Effect::Claimed { .. } => Self::Claim,
            Effect::Transfer { .. } => Self::Payment,
            Effect::Created { .. } => Self::Creation,
            Effect::Called { .. } => Self::Call,
        }
    }

    /// Its name, the class that colours it, and its icon.
    pub(crate) fn look(self) -> (&'static str, &'static str, Icon) {
        match self {
            Self::Fee => ("Fee", "plain", Icon::Payment),
            Self::Write => ("Write", "plain", Icon::Check),
            Self::Claim => ("Claim", "claim", Icon::Claim),
            Self::Payment => ("Payment", "payment", Icon::Payment),
            Self::Creation => ("Creation", "creation", Icon::Creation),
            Self::Call => ("Call", "call", Icon::Call),
        }
    }

    /// Whether it is something that the sender set out to do, and not bookkeeping.
    pub(crate) fn is_notable(self) -> bool {
        self > Self::Write
    }
}

/// The effect that best stands for a message. In an account's history, a payment of its own comes before another's.
pub(crate) fn headline<'a>(effects: &'a [Effect], viewer: Option<&Address>) -> Option<&'a Effect> {
    let weight = |effect: &Effect| {
        let created = effect.created().map(|address| address.kind());
        let is_own = matches!(effect, Effect::Transfer { from, to, .. } if viewer == Some(from) || viewer == Some(to));
        (created == Some(Kind::Contract), Deed::of(effect), created == Some(Kind::Instance), is_own)
    };
    // Of equals, `max_by_key` takes the last.
    effects.iter().rev().filter(|effect| Deed::of(effect).is_notable()).max_by_key(|effect| weight(effect))
}

/// The accounts that an effect's sentence names.
pub(crate) fn subjects(effect: &Effect) -> Vec<Address> {
    match effect {
        Effect::Fee { from, to, .. } | Effect::Transfer { from, to, .. } => vec![*from, *to],
        Effect::Created { address, of, .. } => [*address].into_iter().chain(*of).collect(),
        Effect::Called { caller, target, .. } => vec![*caller, *target],
        Effect::Wrote { account, .. } => vec![*account],
        Effect::Claimed { issuer, .. } => vec![*issuer],
    }
}

/// A change to one holder's balance in a token contract.
pub(crate) struct TokenChange<'a> {
    pub(crate) token: &'a Address,
    pub(crate) holder: &'a Address,
    pub(crate) operation: Operation,
    pub(crate) amount: &'a Int,
}

impl<'a> TokenChange<'a> {
    pub(crate) fn of(effect: &'a Effect, names: &Names) -> Option<Self> {
        let Effect::Wrote { account, field, keys, operation, operand: Value::Int(amount) } = effect else {
            return None;
        };
        let [Value::Address(holder)] = &keys[..] else { return None };
        let is_plain = matches!(operation, Operation::Add | Operation::Subtract | Operation::Assign);
        let change = Self { token: account, holder, operation: *operation, amount };
        (is_plain && field == TOKEN_FIELD && names.is_token(account)).then_some(change)
    }
}

/// Whether a sentence tells of what happened, or of what a message that has not settled would do.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tense {
    Past,
    Conditional,
}

/// Tells effects as sentences.
#[derive(Clone, Copy)]
pub(crate) struct Teller<'a> {
    pub(crate) names: &'a Names,
    pub(crate) tense: Tense,
}

impl Teller<'_> {
    /// One line, with long values cut short.
    pub(crate) fn sentence(self, effect: &Effect) -> Html {
        match TokenChange::of(effect, self.names) {
            Some(change) => self.token_sentence(&change),
            None => self.tell(effect, &|setl| snippet(setl, MAX_SENTENCE_CHARS)),
        }
    }

    /// The effect exactly, with a way to see the rest of a long value.
    pub(crate) fn detail(self, effect: &Effect, whole: Option<&str>) -> Html {
        self.tell(effect, &|setl| expandable(setl, whole))
    }

    fn verb(self, past: &str, plain: &str) -> Html {
        text(if self.tense == Tense::Past { format!(" {past} ") } else { format!(" would {plain} ") })
    }

    fn tell(self, effect: &Effect, show: &dyn Fn(&dyn fmt::Display) -> Html) -> Html {
        let who = |account| self.names.link(account);
        match effect {
            Effect::Fee { from, to, amount: fee } => {
                join([who(from), self.verb("paid", "pay"), text("a fee of "), amount(fee), text(" to "), who(to)])
            }
            Effect::Transfer { from, to, amount: paid } => {
                join([who(from), self.verb("paid", "pay"), amount(paid), text(" to "), who(to)])
            }
            Effect::Created { address, owner, name, .. } => {
                let created = named_address(address, self.names.name(address).or(name.as_deref()));
                let kind = text(format!("the {} ", address.kind().as_str()));
                join([who(owner), self.verb("created", "create"), kind, created])
            }
            Effect::Called { caller, target, .. } => {
                join([who(caller), self.verb("called", "call"), show(&Code(effect)), text(" on "), who(target)])
            }
            Effect::Wrote { account, .. } => join([show(&Code(effect)), text(" in "), who(account)]),
            Effect::Claimed { issuer, .. } => join([who(issuer), self.verb("claimed", "claim"), show(&Code(effect))]),
        }
    }

    fn token_sentence(self, change: &TokenChange) -> Html {
        let verb = match change.operation {
            Operation::Add => self.verb("received", "receive"),
            Operation::Subtract => self.verb("gave up", "give up"),
            _ => self.verb("had its balance set to", "have its balance set to"),
        };
        let (holder, token) = (self.names.link(change.holder), self.names.link(change.token));
        html! { {holder} {verb} {amount(change.amount)} " of " {token} }
    }

    /// The sentences that sum a message up, or none if it did nothing of note.
    pub(crate) fn summary(self, effects: &[Effect], most: usize) -> Option<Html> {
        let makes_contract = effects.iter().filter_map(Effect::created).any(|made| made.kind() == Kind::Contract);
        let is_means =
            |effect: &Effect| makes_contract && effect.created().is_some_and(|made| made.kind() == Kind::Template);
        let is_told = |effect: &&Effect| Deed::of(effect).is_notable() || TokenChange::of(effect, self.names).is_some();
        let told: Vec<_> = effects.iter().filter(is_told).filter(|effect| !is_means(effect)).collect();
        let rest =
            (told.len() > most).then(|| html! { <li class="muted">{format!("and {} more", told.len() - most)}</li> });
        let sentences = join(told.iter().take(most).map(|effect| html! { <li>{self.sentence(effect)}</li> }));
        (!told.is_empty()).then(|| html! { <ul class="story">{sentences} {maybe(rest)}</ul> })
    }
}

/// The part of an effect that strangers wrote, as SETL: a call, a write, or a claim's values.
pub(crate) struct Code<'a>(pub(crate) &'a Effect);

impl fmt::Display for Code<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Effect::Called { block, args, .. } => write!(f, "{block}({})", Commas(args)),
            Effect::Claimed { values, .. } => write!(f, "({})", Commas(values)),
            Effect::Wrote { field, keys, operation, operand, .. } => {
                f.write_str(field)?;
                keys.iter().try_for_each(|key| write!(f, "[{key}]"))?;
                match operation {
                    Operation::Insert | Operation::Remove | Operation::Push => {
                        write!(f, ".{}({operand})", operation.as_str())
                    }
                    _ => write!(f, " {} {operand}", operation.as_str()),
                }
            }
            other => other.fmt(f),
        }
    }
}
