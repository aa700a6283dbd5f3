//! The values that the search tries, as scenario text. The plainest come first.

use fastset_setl::{Parameter, Type};

use super::{stage::FUNDS, subject::Subject};

/// The most values that are tried for one parameter.
const MAX_VALUES: usize = 14;

/// Where values come from.
pub(super) struct Values<'a> {
    pub subject: &'a Subject<'a>,
    /// The addresses to hand.
    pub accounts: &'a [&'a str],
    /// Numbers beyond those in the source that may be limits.
    pub limits: Vec<String>,
}

impl Values<'_> {
    pub fn of_parameter(&self, parameter: &Parameter) -> Vec<String> {
        let mix = |shares: &[(Type, usize)]| {
            shares.iter().flat_map(|(ty, count)| self.of_type(ty).into_iter().take(*count)).collect()
        };
        let values = match &parameter.ty {
            Some(ty) => self.of_type(ty),
            None if parameter.is_signers => mix(&[(Type::Set, 2), (Type::Address, 2)]),
            // Each share starts again, so a type's later values come after the first of the others.
            None => mix(&[
                (Type::Int, 2),
                (Type::Address, 3),
                (Type::String, 1),
                (Type::Set, 1),
                (Type::Int, 4),
                (Type::Bytes, 1),
                (Type::Bool, 1),
                (Type::List, 1),
                (Type::Claims, 1),
            ]),
        };
        distinct(values, MAX_VALUES)
    }

    fn of_type(&self, ty: &Type) -> Vec<String> {
        let (plain, unusual): (&[&str], &[&str]) = match ty {
            Type::Int => return self.numbers(),
            Type::Bool => (&["true", "false"], &[]),
            Type::String => (&["\"a\"", "\"b\""], &["\"\""]),
            Type::Bytes => (&["0x01", "0x02"], &["0x"]),
            Type::Address => (self.accounts, &[]),
            Type::Set => (&["{alice, bob, carol}", "{alice, bob, 1, 2, \"a\", \"b\"}", "{bob}"], &["{}"]),
            Type::List => (&["[1]", "[2]", "[bob]"], &["[]"]),
            Type::Claims => (&["skip", "transfer(carol, 1)"], &["claim(1)", "transfer(dave, 10)"]),
            Type::Map(..) => (&["{}"], &[]),
        };
        let own = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect::<Vec<_>>();
        own(plain).into_iter().chain(self.subject.literals(ty)).chain(own(unusual)).collect()
    }

    /// Small numbers, a whole balance, and then each number of the source with its neighbours.
    fn numbers(&self) -> Vec<String> {
        let written: Vec<_> = self.limits.iter().cloned().chain(self.subject.literals(&Type::Int)).collect();
        let exact = || written.iter().filter_map(|number| number.parse::<i64>().ok().map(i128::from));
        let near = exact().map(|number| number + 1).chain(exact().map(|number| number - 1));
        let plain = [1, 2, 0, -1, FUNDS].map(|number| number.to_string());
        plain.into_iter().chain(written.iter().cloned()).chain(near.map(|number| number.to_string())).collect()
    }
}

/// The first `most` different items.
pub(super) fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>, most: usize) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if kept.len() < most && !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
