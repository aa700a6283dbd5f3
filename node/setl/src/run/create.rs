//! `template`, `contract` and `instance` statements.

use std::sync::Arc;

use fastset_protocol::{Address, Digest, Kind, Message};

use super::{Frame, Machine, call::Entry};
use crate::{
    BlockKind, Effect, Value,
    compile::Program,
    fault::{Fault, Result},
    independence, meter,
    report::Code,
    store::{Account, ContractRecord, InstanceRecord, TemplateRecord},
    syntax::{Created, Creation, Expr, Span},
    value::encode,
};

/// The address of the contract or instance that a message creates at `position`, counting from 0 among its
/// `template`, `contract` and `instance` statements. It follows from the network, the lane and the nonce.
pub fn created_address(message: &Message, position: u32, kind: Kind) -> Address {
    let Message { network, account, nonce, .. } = message;
    let parts: [&[u8]; 5] =
        [b"fastset/1 account\n", &network.0, &account.to_bytes(), &nonce.to_be_bytes(), &position.to_be_bytes()];
    Address::new(kind, Digest::of_parts(&parts).0)
}

/// A template that is settled, with its code for any arguments.
struct Template {
    address: Address,
    record: TemplateRecord,
    program: Arc<Program>,
    proved: bool,
}

impl Machine<'_> {
    pub(super) fn create(&mut self, frame: &mut Frame, creation: &Creation) -> Result<()> {
        let address = match &creation.what {
            Created::Source(written) => {
                let template = self.settle_template(frame, written.span, written.name.is_none())?;
                match written.name {
                    Some(_) => self.announce(frame, template.address, None, &template.program, template.proved)?,
                    None => self.contract(frame, &template, Vec::new(), &[])?,
                }
            }
            Created::Contract(operands) => {
                let address = self.address(frame, &operands[0])?;
                let record = self.store.template(&address).map_err(|fault| fault.at(operands[0].span))?;
                let template = self.checked_template(address, record)?;
                let arguments = self.values(frame, &operands[1..])?;
                self.contract(frame, &template, arguments, &operands[1..])?
            }
            Created::Instance(contract) => self.instance(frame, contract)?,
        };
        self.created += 1;
        creation.binding.iter().for_each(|binding| frame.locals[binding.slot] = address.into());
        Ok(())
    }

    /// It never looks whether the template is already there, so that repeating one cannot race.
    fn settle_template(&mut self, frame: &Frame, span: Span, in_place: bool) -> Result<Template> {
        let record = TemplateRecord { source: span.of(frame.text).to_owned(), in_place };
        let address = record.address();
        self.written_here.push((address, span.range().start));
        self.store.put_record(&address, &record)?;
        self.checked_template(address, record)
    }

    fn checked_template(&mut self, address: Address, record: TemplateRecord) -> Result<Template> {
        let program = self.template(&address, &record)?;
        self.store.meter.foresee(meter::CHECK)?;
        let check = independence::for_any_arguments(&program);
        self.store.meter.charge(check.steps * meter::CHECKER_STEP)?;
        Ok(Template { address, record, proved: check.is_proved(), program })
    }

    fn new_address(&mut self, kind: Kind) -> Result<Address> {
        let address = created_address(self.job().message, self.created, kind);
        match self.store.exists(&address)? {
            true => Err(Fault::new(Code::AlreadyCreated, format!("this nonce has already created {address}"))),
            false => Ok(address),
        }
    }

    fn contract(
        &mut self,
        frame: &Frame,
        template: &Template,
        arguments: Vec<Value>,
        written: &[Expr],
    ) -> Result<Address> {
        template.program.accept(&arguments, written)?;
        let encoded = encode(&arguments);
        let contract = ContractRecord {
            owner: frame.actor,
            template: template.address,
            code: Digest::of_parts(&[b"fastset/1 code\n", template.address.body(), &encoded]),
            code_bytes: (template.record.source.len() + encoded.len()) as u64,
            proved: template.proved,
        };
        let mut account = Account { address: self.new_address(Kind::Contract)?, contract, instance: None };
        let program = self.specialized(&account, &template.record, arguments)?;
        account.contract.proved = template.proved || self.prove(&account, &program)?;
        self.store.put_record(&account.address, &account.contract)?;
        self.store.put_arguments(&account.address, encoded)?;
        let of = (!template.record.in_place).then_some(template.address);
        self.announce(frame, account.address, of, &program, account.contract.proved)?;
        self.construct(frame, &account, &program, BlockKind::Constructor)
    }

    /// The verdict is stored, so every validator must reach the same one. It rests only on accounts that exist, which
    /// never change: if the code reads one that does not, the creation is invalid until it does.
    fn prove(&mut self, account: &Account, program: &Program) -> Result<bool> {
        self.store.meter.foresee(meter::CHECK)?;
        let check = independence::for_contract(program, Some(account.owner()), self);
        let check = check.map_err(|fault| fault.leaving(&self.source_of(account, program)))?;
        self.store.meter.charge(check.steps * meter::CHECKER_STEP)?;
        if let Some(obstacle) = check.obstacles.first() {
            self.unproved(|machine| {
                let fault = obstacle.fault(program).explained(|| "this network admits only proved code".to_owned());
                fault.leaving(
                    &machine.source(&account.contract.template, &program.source, || {
                        program.origin(&account.contract.template)
                    }),
                )
            })?;
        }
        Ok(check.is_proved())
    }

    fn instance(&mut self, frame: &Frame, contract: &Expr) -> Result<Address> {
        let address = self.address(frame, contract)?;
        let of = self.store.contract(&address).map_err(|fault| fault.at(contract.span))?;
        let program = self.program(&of)?;
        let instance = InstanceRecord { owner: frame.actor, contract: address, parallel: program.parallel };
        let account = Account { address: self.new_address(Kind::Instance)?, instance: Some(instance), ..of };
        self.store.put_record(&account.address, &instance)?;
        self.announce(frame, account.address, Some(address), &program, of.contract.proved)?;
        self.construct(frame, &account, &program, BlockKind::InstanceConstructor)
    }

    fn announce(
        &mut self,
        frame: &Frame,
        address: Address,
        of: Option<Address>,
        program: &Program,
        proved: bool,
    ) -> Result<Address> {
        let (name, parallel) = (program.name.clone(), program.parallel);
        self.record(Effect::Created { address, owner: frame.actor, of, name, proved, parallel }).map(|()| address)
    }

    fn construct(&mut self, frame: &Frame, account: &Account, program: &Program, kind: BlockKind) -> Result<Address> {
        if let Some(block) = program.constructor(kind) {
            self.enter(&Entry { account, program, block, caller: frame.actor }, Vec::new())?;
        }
        Ok(account.address)
    }
}
