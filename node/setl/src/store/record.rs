//! What is stored of a template, contract or instance when it is created. None of it ever changes.

use fastset_protocol::{Address, Digest, Kind};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Store, Table, damaged};
use crate::{
    Value,
    fault::{Fault, Result},
    meter,
    report::Code,
    value::encode,
};

#[derive(Serialize, Deserialize)]
pub(crate) struct TemplateRecord {
    pub source: String,
    /// Whether it is the bare members of a `contract(members)`.
    pub in_place: bool,
}

impl TemplateRecord {
    pub fn address(&self) -> Address {
        let role: &[u8] = if self.in_place { b"fastset/1 members\n" } else { b"fastset/1 template\n" };
        Address::new(Kind::Template, Digest::of_parts(&[role, self.source.as_bytes()]).0)
    }
}

/// It is small, as every call reads it. The source and arguments are read only to compile them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ContractRecord {
    pub owner: Address,
    pub template: Address,
    /// The hash of the template's address and the arguments.
    pub code: Digest,
    /// The size of the source and the arguments.
    pub code_bytes: u64,
    /// The checker's verdict.
    pub proved: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct InstanceRecord {
    pub owner: Address,
    pub contract: Address,
    pub parallel: bool,
}

/// A contract or an instance, with the contract whose code it runs.
#[derive(Clone, Copy)]
pub(crate) struct Account {
    pub address: Address,
    pub contract: ContractRecord,
    pub instance: Option<InstanceRecord>,
}

impl Account {
    pub fn contract_address(&self) -> Address {
        self.instance.map_or(self.address, |instance| instance.contract)
    }

    pub fn owner(&self) -> Address {
        self.instance.map_or(self.contract.owner, |instance| instance.owner)
    }

    /// The lane whose messages act as it.
    pub fn lane(&self) -> Address {
        if self.instance.is_some_and(|instance| instance.parallel) { self.address } else { self.owner() }
    }
}

fn not_created(address: &Address) -> Fault {
    Fault::new(Code::NoSuchAccount, format!("the {} {address} has not been created", address.kind().as_str()))
}

impl Store<'_> {
    fn record<T: DeserializeOwned>(&mut self, address: &Address) -> Result<T> {
        self.meter.charge(meter::ROW)?;
        self.decoded(Table::Record.key(address, &[]))?.ok_or_else(|| not_created(address))
    }

    pub fn exists(&mut self, address: &Address) -> Result<bool> {
        self.meter.charge(meter::ROW)?;
        Ok(self.get(Table::Record.key(address, &[]))?.is_some())
    }

    pub fn put_record(&mut self, address: &Address, record: &impl Serialize) -> Result<()> {
        self.put_charged(Table::Record.key(address, &[]), encode(record))
    }

    pub fn put_arguments(&mut self, contract: &Address, encoded: Vec<u8>) -> Result<()> {
        self.put_charged(Table::Arguments.key(contract, &[]), encoded)
    }

    fn put_charged(&mut self, key: Vec<u8>, row: Vec<u8>) -> Result<()> {
        self.meter.charge(meter::ROW + (key.len() + row.len()) as u64 * meter::KEPT_BYTE)?;
        self.put(key, Some(row));
        Ok(())
    }

    pub fn template(&mut self, address: &Address) -> Result<TemplateRecord> {
        require_kind(address, &[Kind::Template], "a template")?;
        self.record(address)
    }

    pub fn account(&mut self, address: &Address) -> Result<Account> {
        require_kind(address, &[Kind::Contract, Kind::Instance], "a contract or instance")?;
        let instance: Option<InstanceRecord> =
            (address.kind() == Kind::Instance).then(|| self.record(address)).transpose()?;
        let contract = self.record(&instance.map_or(*address, |instance| instance.contract))?;
        Ok(Account { address: *address, contract, instance })
    }

    pub fn contract(&mut self, address: &Address) -> Result<Account> {
        require_kind(address, &[Kind::Contract], "a contract")?;
        self.account(address)
    }

    pub fn owner(&mut self, address: &Address) -> Result<Address> {
        match address.kind() {
            Kind::User => Ok(*address),
            Kind::Template => Err(Fault::new(Code::NoSuchAccount, format!("the template {address} has no owner"))),
            Kind::Contract | Kind::Instance => self.account(address).map(|account| account.owner()),
        }
    }

    /// The lane that alone can act as an account. Nothing acts as a template.
    pub fn lane(&mut self, address: &Address) -> Result<Address> {
        match address.kind() {
            Kind::User | Kind::Template => Ok(*address),
            Kind::Contract | Kind::Instance => self.account(address).map(|account| account.lane()),
        }
    }

    /// A contract's source and arguments. They are read only when the cache is cold, so nothing is charged here.
    pub fn code(&self, account: &Account) -> Result<(TemplateRecord, Vec<Value>)> {
        let template = self.uncharged(&Table::Record.key(&account.contract.template, &[]))?;
        Ok((template, self.uncharged(&Table::Arguments.key(&account.contract_address(), &[]))?))
    }

    fn uncharged<T: DeserializeOwned>(&self, key: &[u8]) -> Result<T> {
        let row = self.rows.get(key).map_or_else(|| self.state.get(key), |slot| slot.row.clone());
        super::decode(&row.ok_or_else(damaged)?)
    }
}

fn require_kind(address: &Address, kinds: &[Kind], wanted: &str) -> Result<()> {
    if kinds.contains(&address.kind()) {
        return Ok(());
    }
    let hint = (address.kind() == Kind::Template).then_some("make a contract from it first, with `contract(T[…])`");
    let message = format!("expected {wanted}, found the {} {address}", address.kind().as_str());
    Err(Fault::new(Code::NoSuchAccount, message).or_hint(hint))
}
