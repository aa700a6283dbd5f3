//! Finding what has been created, and who holds a token, from the state alone.

use fastset_protocol::{Address, Kind};

use crate::{Engine, Error, State, fault::Result, run::Machine, store::address_cursor};

/// The field in which a token keeps its holders' amounts.
const BALANCE_FIELD: &str = "balance";

/// What the state tells of how a template, contract or instance was created.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Provenance {
    /// A template has none.
    pub owner: Option<Address>,
    /// An instance's contract, or a contract's template unless its members were written in place.
    pub of: Option<Address>,
    /// The name in the template's header.
    pub name: Option<String>,
}

impl Engine {
    /// The next address with code after this one, or the first. Contracts come first, then instances, then templates.
    pub fn next_with_code(&self, state: &dyn State, after: Option<&Address>) -> Option<Address> {
        // An account's keys go on with the number of a table, and no table has this one.
        let past = |address: &Address| [&address.to_bytes()[..], &[u8::MAX]].concat();
        let first = vec![Kind::Contract as u8];
        let after = after.map(past).filter(|after| *after > first).unwrap_or(first);
        let (key, _) = state.scan(&[], Some(&after), 1).pop()?;
        Address::from_bytes(key.get(..33)?).ok()
    }

    /// How an address was created. There is nothing to tell of a user, of an account that is not yet created, or of
    /// the members that a contract wrote in place.
    pub fn provenance(&self, state: &dyn State, address: &Address) -> Result<Option<Provenance>, Error> {
        self.look(state, |machine| match address.kind() {
            _ if !machine.store.exists(address)? => Ok(None),
            Kind::Template => of_template(machine, address),
            _ => of_account(machine, address).map(Some),
        })
    }

    /// Up to `limit` accounts with a balance in a token, in order, after the one given. Only the end has none.
    pub fn holders(
        &self,
        state: &dyn State,
        token: &Address,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Address>, Error> {
        let cursor = after.map(address_cursor);
        let page = self.field_page(state, token, BALANCE_FIELD, &[], cursor.as_deref(), limit)?;
        Ok(page.entries.iter().filter_map(|entry| entry.key.as_address()).collect())
    }
}

fn of_template(machine: &mut Machine, address: &Address) -> Result<Option<Provenance>> {
    let record = machine.store.template(address)?;
    if record.in_place {
        return Ok(None);
    }
    let name = machine.template(address, &record)?.name.clone();
    Ok(Some(Provenance { owner: None, of: None, name }))
}

fn of_account(machine: &mut Machine, address: &Address) -> Result<Provenance> {
    let account = machine.store.account(address)?;
    let name = machine.program(&account)?.name.clone();
    let template = name.is_some().then_some(account.contract.template);
    let of = account.instance.map(|instance| instance.contract).or(template);
    Ok(Provenance { owner: Some(account.owner()), of, name })
}
