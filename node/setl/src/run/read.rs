//! Reads of fields, which load no more of a collection than they use; and the judging of a message's own reads.

use std::sync::Arc;

use fastset_protocol::{Address, Policy};

use super::{Frame, Machine, pure};
use crate::{
    Stage, Type, Value,
    compile::{Program, Reading},
    fault::{Fault, Result, did_you_mean},
    independence::{Hazard, Reader},
    meter,
    report::Code,
    store::{Account, Place},
    syntax::{Expr, Kind},
};

/// What an expression stands for, before anything is loaded for it.
pub(super) enum Located {
    Value(Value),
    Stored(Box<Stored>),
}

pub(super) struct Stored {
    pub place: Place,
    /// The account and its code, unless the place is the running block's own.
    foreign: Option<(Account, Arc<Program>)>,
}

impl Machine<'_> {
    pub(super) fn locate(&mut self, frame: &Frame, expr: &Expr) -> Result<Located> {
        let locate = match expr.kind {
            Kind::Field(_) => Self::own_field,
            Kind::Index(_) => Self::index,
            Kind::Member(_) | Kind::Last => Self::member,
            _ => return self.value(frame, expr).map(Located::Value),
        };
        locate(self, frame, expr).map_err(|fault| fault.or_at(expr.span))
    }

    pub(super) fn stored(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let located = self.locate(frame, expr)?;
        self.load(frame, expr, located)
    }

    pub(super) fn load(&mut self, frame: &Frame, expr: &Expr, located: Located) -> Result<Value> {
        match located {
            Located::Value(value) => Ok(value),
            Located::Stored(stored) => {
                self.judge_field(frame, expr, &stored, !stored.place.ty.is_collection())?;
                self.store.load(&stored.place)
            }
        }
    }

    fn own_field(&mut self, frame: &Frame, expr: &Expr) -> Result<Located> {
        let Kind::Field(index) = expr.kind else { unreachable!("chosen by kind") };
        let field = &frame.home().program.fields[index];
        let account = if field.per_instance { frame.actor } else { frame.home().contract };
        Ok(Located::Stored(Box::new(Stored { place: Place::new(account, index, field.ty.clone()), foreign: None })))
    }

    fn member(&mut self, frame: &Frame, expr: &Expr) -> Result<Located> {
        let base = self.locate(frame, &expr.operands[0])?;
        self.member_of(frame, expr, base)
    }

    fn member_of(&mut self, frame: &Frame, expr: &Expr, base: Located) -> Result<Located> {
        let name = if let Kind::Member(name) = expr.kind { name.of(frame.text) } else { "last" };
        let base = match base {
            Located::Stored(list) if list.place.ty == Type::List && name == "last" => {
                self.judge_field(frame, expr, &list, false)?;
                let index = self.store.size(&list.place)?.checked_sub(1).ok_or_else(|| no_last(frame, expr))?;
                return self.store.item(&list.place, index).map(Located::Value);
            }
            other => self.load(frame, &expr.operands[0], other)?,
        };
        match (&base, &expr.kind) {
            (Value::List(items), _) if name == "last" => {
                items.last().cloned().map(Located::Value).ok_or_else(|| no_last(frame, expr))
            }
            (Value::Address(address), Kind::Member(_)) => {
                let account = self.store.account(address)?;
                let program = self.program(&account)?;
                let place = field_of(&account, &program, name)?;
                Ok(Located::Stored(Box::new(Stored { place, foreign: Some((account, program)) })))
            }
            (_, Kind::Last) => Err(pure::wrong("List", &base, &expr.operands[0])),
            _ => Err(pure::wrong("Address", &base, &expr.operands[0])),
        }
    }

    fn index(&mut self, frame: &Frame, expr: &Expr) -> Result<Located> {
        let base = self.locate(frame, &expr.operands[0])?;
        let key = self.value(frame, &expr.operands[1])?;
        self.entry_of(frame, expr, base, key)
    }

    fn entry_of(&mut self, frame: &Frame, expr: &Expr, base: Located, key: Value) -> Result<Located> {
        let base = match base {
            Located::Stored(mut map) if map.place.ty.entry_type().is_some() => {
                require_key(&map.place, &key, &expr.operands[1])?;
                map.place.enter(key);
                return Ok(Located::Stored(map));
            }
            Located::Stored(list) if list.place.ty == Type::List => {
                self.judge_field(frame, expr, &list, false)?;
                let index = position(&key, self.store.size(&list.place)?, &expr.operands[1])?;
                return self.store.item(&list.place, index).map(Located::Value);
            }
            other => self.load(frame, &expr.operands[0], other)?,
        };
        entry_of_value(expr, &base, &key).map(Located::Value)
    }

    pub(super) fn membership(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let member = self.value(frame, &expr.operands[0])?;
        let collection = self.locate(frame, &expr.operands[1])?;
        self.contains(frame, expr, collection, member).map(Value::Bool)
    }

    fn contains(&mut self, frame: &Frame, expr: &Expr, collection: Located, member: Value) -> Result<bool> {
        let collection = match collection {
            Located::Stored(mut stored) if matches!(stored.place.ty, Type::Set | Type::Map(..)) => {
                let is_set = stored.place.ty == Type::Set;
                require_key(&stored.place, &member, &expr.operands[0])?;
                stored.place.enter(member);
                self.judge_field(frame, expr, &stored, is_set)?;
                return self.store.is_present(&stored.place);
            }
            other => self.load(frame, &expr.operands[1], other)?,
        };
        match &collection {
            Value::Set(members) => Ok(members.contains(&member)),
            Value::List(items) => Ok(items.contains(&member)),
            Value::Map(entries) => Ok(entries.contains_key(&member)),
            _ => Err(pure::wrong(Type::COLLECTION, &collection, &expr.operands[1])),
        }
    }

    pub(super) fn size(&mut self, frame: &Frame, expr: &Expr) -> Result<Value> {
        let located = self.locate(frame, &expr.operands[0])?;
        self.size_of(frame, expr, located).map(Value::from)
    }

    fn size_of(&mut self, frame: &Frame, expr: &Expr, located: Located) -> Result<u64> {
        let value = match located {
            Located::Stored(stored) if stored.place.ty.is_collection() || stored.place.ty.is_text() => {
                self.judge_field(frame, expr, &stored, stored.place.ty == Type::Set)?;
                return self.store.size(&stored.place);
            }
            other => self.load(frame, &expr.operands[0], other)?,
        };
        Ok(match &value {
            Value::String(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Set(members) => members.len(),
            Value::List(items) => items.len(),
            Value::Map(entries) => entries.len(),
            _ => return Err(pure::wrong(Type::SIZED, &value, &expr.operands[0])),
        } as u64)
    }

    /// The lane, if this read is a message's own and must be judged. A template's were judged at its contract's creation.
    ///
    /// A message is judged as it runs, when its accounts and keys are known. That is as sound as judging its text:
    /// the path that it takes depends only on reads that no other lane can disturb.
    fn judged_lane(&self, frame: &Frame, expr: &Expr) -> Option<Address> {
        let job = self.job.filter(|job| job.stage != Stage::Settle || job.policy == Policy::Any)?;
        (frame.home.is_none() && expr.reading != Reading::Admission).then_some(job.message.account)
    }

    fn is_of_lane(&mut self, address: &Address, lane: &Address) -> bool {
        self.store.lane(address).is_ok_and(|own| own == *lane)
    }

    fn refuse_read(&mut self, frame: &Frame, expr: &Expr, hazard: Option<Hazard>) -> Result<()> {
        hazard.map_or(Ok(()), |hazard| self.unproved(|_| hazard.fault(expr.span, expr.reading, frame.text)))
    }

    pub(super) fn judge_balance(&mut self, frame: &Frame, expr: &Expr, account: &Address) -> Result<()> {
        let Some(lane) = self.judged_lane(frame, expr) else { return Ok(()) };
        let hazard = Hazard::of_balance(expr.reading == Reading::Monotone, self.is_of_lane(account, &lane));
        self.refuse_read(frame, expr, hazard)
    }

    pub(super) fn judge_settled(&mut self, frame: &Frame, expr: &Expr) -> Result<()> {
        let exact = self.judged_lane(frame, expr).is_some() && expr.reading != Reading::Monotone;
        self.refuse_read(frame, expr, exact.then_some(Hazard::Unsettled))
    }

    /// `rises` says whether every upward write to the place can only raise what `expr` gives.
    fn judge_field(&mut self, frame: &Frame, expr: &Expr, stored: &Stored, rises: bool) -> Result<()> {
        let (Some(lane), Some((account, program))) = (self.judged_lane(frame, expr), &stored.foreign) else {
            return Ok(());
        };
        let mut is_own = |key: &Value| key.as_address().is_some_and(|key| self.is_of_lane(&key, &lane));
        let own_keys = stored.place.keys.iter().map(&mut is_own).collect();
        let reader = Reader { lane: Some(lane), own_keys, monotone: rises && expr.reading == Reading::Monotone };
        let mut steps = 0;
        let hazard = reader.hazard(account, program, stored.place.field, &mut steps);
        self.store.meter.charge(steps * meter::CHECKER_STEP)?;
        self.refuse_read(frame, expr, hazard)
    }
}

/// The place of a field that the account itself holds.
pub(crate) fn field_of(account: &Account, program: &Program, name: &str) -> Result<Place> {
    let is_instance = account.instance.is_some();
    if let Some(index) = program.field(name, is_instance) {
        return Ok(Place::new(account.address, index, program.fields[index].ty.clone()));
    }
    let hint = match (program.field(name, !is_instance), program.callable(name)) {
        (Some(_), _) if is_instance => Some(format!("it is a field of the contract, {}", account.contract_address())),
        (Some(_), _) => Some("each instance has its own; read it from one of them".to_owned()),
        (_, Some(_)) => Some(format!("it is a block; call it with `{name}(…)`")),
        _ => did_you_mean(name, program.fields.iter().map(|field| field.name.as_str())),
    };
    let (kind, name) = (account.address.kind().as_str(), crate::value::shorten(&name));
    Err(Fault::new(Code::NoSuchMember, format!("the {kind} {} has no field `{name}`", account.address)).or_hint(hint))
}

fn require_key(collection: &Place, key: &Value, expr: &Expr) -> Result<()> {
    match &collection.ty {
        Type::Map(key_type, _) => pure::require_type(key_type, key, expr),
        _ => Ok(()),
    }
}

fn no_last(frame: &Frame, expr: &Expr) -> Fault {
    Fault::new(
        Code::NoSuchItem,
        format!("`{}` is empty, so it has no last item", expr.operands[0].span.quote(frame.text)),
    )
    .hint("give the list a first item in the constructor, or test `size(…)` in an `if`")
}

fn position(index: &Value, size: u64, expr: &Expr) -> Result<u64> {
    let position = pure::int(index, expr)?.to_u128().filter(|position| *position < u128::from(size));
    position.map(|position| position as u64).ok_or_else(|| {
        let message = format!("there is no item {} in a list of {size}", index.brief());
        Fault::new(Code::NoSuchItem, message).at(expr.span).hint("items are numbered from 0")
    })
}

fn entry_of_value(expr: &Expr, base: &Value, key: &Value) -> Result<Value> {
    let declared = if let Kind::Index(ty) = &expr.kind { ty.clone() } else { None };
    let absent = match base {
        Value::List(items) => return Ok(items[position(key, items.len() as u64, &expr.operands[1])? as usize].clone()),
        Value::Map(entries) if let Some(value) = entries.get(key) => return Ok(value.clone()),
        Value::Map(entries) => declared.or(entries.values().next().map(|any| any.plain_type().unwrap_or(Type::Set))),
        Value::Set(members) if members.is_empty() => declared,
        _ => return Err(pure::wrong(Type::INDEXED, base, &expr.operands[0])),
    };
    absent.map(|ty| ty.zero()).ok_or_else(|| {
        Fault::new(Code::NoSuchItem, "the map is empty, and the type of its values is not known")
            .hint("declare its type, as in `m : Address -> Int`")
    })
}
