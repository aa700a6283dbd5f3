//! Compiled code, and the cache that keeps a call from parsing its contract again.

use std::sync::Arc;

use fastset_protocol::{Address, Digest};
use quick_cache::Weighter;

use super::Machine;
use crate::{
    Value,
    compile::Program,
    fault::{Result, Source},
    independence::World,
    meter,
    store::{Account, Store, TemplateRecord, damaged},
};

const CACHE_BYTES: u64 = 256 << 20;
/// This sets the number of shards, each of which must have room for the largest program.
const EXPECTED_PROGRAMS: usize = 128;
/// A generous guess at the memory that a byte of source, or of arguments, turns into.
const MEMORY_PER_BYTE: u64 = 48;

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Arc<Program>> for BySize {
    fn weight(&self, _: &Digest, program: &Arc<Program>) -> u64 {
        let arguments: u64 = program.arguments.iter().flatten().map(|argument| 3 * argument.measure().bytes).sum();
        1024 + program.source.len() as u64 * MEMORY_PER_BYTE + arguments
    }
}

/// It is keyed by content, never by a contract's address: rival messages create different contracts at one address.
pub(crate) struct Cache(quick_cache::sync::Cache<Digest, Arc<Program>, BySize>);

impl Cache {
    pub fn new() -> Self {
        Self(quick_cache::sync::Cache::with_weighter(EXPECTED_PROGRAMS, CACHE_BYTES, BySize))
    }
}

impl<'a> Machine<'a> {
    /// Charges for code once a run, at the price of compiling it, whether or not it has to be compiled.
    fn compiled(
        &mut self,
        code: Digest,
        bytes: u64,
        compile: impl FnOnce(&Store) -> Result<Program>,
    ) -> Result<Arc<Program>> {
        if let Some((_, program)) = self.programs.iter().find(|(paid_for, _)| *paid_for == code) {
            return Ok(program.clone());
        }
        let work = meter::PROGRAM + bytes.saturating_mul(meter::PROGRAM_BYTE);
        let program = match self.cache.0.get(&code) {
            Some(program) => self.store.meter.charge_saved(work).map(|()| program)?,
            None => {
                self.store.meter.charge(work)?;
                let program = Arc::new(compile(&self.store)?);
                self.cache.0.insert(code, program.clone());
                program
            }
        };
        self.programs.push((code, program.clone()));
        Ok(program)
    }

    /// A template for any arguments. `address` is the hash of `template`.
    pub fn template(&mut self, address: &Address, template: &TemplateRecord) -> Result<Arc<Program>> {
        let compile = |_: &Store| Program::compile(&template.source, template.in_place, None);
        let program = self.compiled(Digest(*address.body()), template.source.len() as u64, compile);
        program.map_err(|fault| fault.leaving(&self.source(address, &template.source, || address.to_string())))
    }

    /// The code of a contract that is about to be created.
    pub(super) fn specialized(
        &mut self,
        new: &Account,
        template: &TemplateRecord,
        arguments: Vec<Value>,
    ) -> Result<Arc<Program>> {
        let compile = |_: &Store| Program::compile(&template.source, template.in_place, Some(arguments));
        let (address, program) =
            (new.contract.template, self.compiled(new.contract.code, new.contract.code_bytes, compile));
        program.map_err(|fault| {
            let fault = fault.explained(|| "with the arguments given to the template".to_owned());
            fault.leaving(&self.source(&address, &template.source, || address.to_string()))
        })
    }

    /// The code of a contract or instance.
    pub fn program(&mut self, account: &Account) -> Result<Arc<Program>> {
        self.compiled(account.contract.code, account.contract.code_bytes, |store| {
            let (template, arguments) = store.code(account)?;
            Program::compile(&template.source, template.in_place, Some(arguments)).map_err(|_| damaged())
        })
    }

    /// Where to show places in a template: in this message if it is written there, and otherwise under `origin`.
    pub(super) fn source<'s>(&self, template: &Address, text: &'s str, origin: impl FnOnce() -> String) -> Source<'s>
    where
        'a: 's,
    {
        match self.written_here.iter().find(|(address, _)| address == template) {
            Some(&(_, offset)) => Source { text: &self.job().message.claims, offset, origin: None },
            None => Source { text, offset: 0, origin: Some(origin()) },
        }
    }

    /// Where to show places in the code of a contract or instance.
    pub(super) fn source_of<'s>(&self, account: &Account, program: &'s Program) -> Source<'s>
    where
        'a: 's,
    {
        self.source(&account.contract.template, &program.source, || program.origin(&account.contract_address()))
    }
}

impl World for Machine<'_> {
    fn lane(&mut self, address: &Address) -> Result<Address> {
        self.store.lane(address)
    }

    fn code(&mut self, address: &Address) -> Result<(Account, Arc<Program>)> {
        let account = self.store.account(address)?;
        Ok((account, self.program(&account)?))
    }
}
