//! Templates, contracts and instances: their code and their state.

use axum::extract;
use fastset_models::{Argument, Block, Contract, Field, FieldEntry, FieldFilter, Instance, Page, Parameter, Template};
use fastset_protocol::{Address, Kind};
use fastset_setl::{self as setl, BlockKind, Content, Description, PageEntry, Type, Value};

use super::State;
use crate::{
    Gateway, convert,
    extract::{Path, Query, bad_cursor, limit},
    openapi::FieldEntryPage,
    reply::{Failure, Json, Result},
};

/// Get a template
#[utoipa::path(get, path = "/v1/templates/{address}", tag = "contracts",
    params(("address" = Address, Path, description = "A template.")),
    responses((status = 200, description = "Its source, shape and verdict.", body = Template)))]
pub(super) async fn get_template(
    extract::State(gateway): State,
    Path(address): Path<Address>,
) -> Result<Json<Template>> {
    let (about, _) = describe(&gateway, address, Kind::Template).await?;
    Ok(Json(Template {
        address,
        parallel: about.outline.parallel,
        parameters: parameters(&about.outline.parameters),
        fields: fields(&about),
        blocks: blocks(&about),
        verdict: convert::verdict(about.verdict.is_proved()),
        reasons: convert::findings(&about.verdict.obstacles),
        name: about.outline.name,
        source: about.source,
    }))
}

/// Get a contract
#[utoipa::path(get, path = "/v1/contracts/{address}", tag = "contracts",
    params(("address" = Address, Path, description = "A contract.")),
    responses((status = 200, description = "Its source, arguments, blocks, fields and verdict.", body = Contract)))]
pub(super) async fn get_contract(
    extract::State(gateway): State,
    Path(address): Path<Address>,
) -> Result<Json<Contract>> {
    let (about, balance) = describe(&gateway, address, Kind::Contract).await?;
    let argument = |(parameter, value): (&setl::Parameter, _)| Argument {
        name: parameter.name.clone(),
        value: convert::value(value),
    };
    Ok(Json(Contract {
        address,
        owner: about.owner.ok_or_else(|| Failure::internal("a contract has no owner"))?,
        template: about.template,
        balance,
        parallel: about.outline.parallel,
        arguments: about.outline.parameters.iter().zip(&about.arguments).map(argument).collect(),
        fields: fields(&about),
        blocks: blocks(&about),
        verdict: convert::verdict(about.verdict.is_proved()),
        reasons: convert::findings(&about.verdict.obstacles),
        is_token: about.outline.is_token,
        name: about.outline.name,
        source: about.source,
    }))
}

/// Get an instance
#[utoipa::path(get, path = "/v1/instances/{address}", tag = "contracts",
    params(("address" = Address, Path, description = "An instance.")),
    responses((status = 200, description = "Its owner, contract, own fields and blocks.", body = Instance)))]
pub(super) async fn get_instance(
    extract::State(gateway): State,
    Path(address): Path<Address>,
) -> Result<Json<Instance>> {
    let (about, balance) = describe(&gateway, address, Kind::Instance).await?;
    let (owner, contract) =
        about.owner.zip(about.contract).ok_or_else(|| Failure::internal("an instance is partial"))?;
    Ok(Json(Instance {
        address,
        owner,
        contract,
        balance,
        parallel: about.outline.parallel,
        fields: fields(&about).into_iter().filter(|field| field.instance).collect(),
        blocks: blocks(&about).into_iter().filter(|block| block.instance).collect(),
        name: about.outline.name,
    }))
}

async fn describe(gateway: &Gateway, address: Address, kind: Kind) -> Result<(Description, u128)> {
    let (wanted, found) = (kind.as_str(), address.kind().as_str());
    if wanted != found {
        return Err(Failure::not_found(format!("the address is of the kind {found}, not {wanted}")));
    }
    let described = gateway.evaluate(&gateway.guard.reads, move |engine, state, _| {
        Ok(engine.describe(state, &address)?.map(|about| (about, state.balance(&address))))
    });
    described.await?.ok_or_else(|| Failure::not_found(format!("no such {wanted} has settled")))
}

fn parameters(parameters: &[setl::Parameter]) -> Vec<Parameter> {
    let convert = |parameter: &setl::Parameter| Parameter {
        name: parameter.name.clone(),
        setl_type: parameter.ty.as_ref().map(Type::to_string),
    };
    parameters.iter().map(convert).collect()
}

fn blocks(about: &Description) -> Vec<Block> {
    let convert = |block: &setl::BlockInfo| Block {
        name: block.name.clone(),
        instance: block.kind == BlockKind::Instance,
        direct: block.direct,
        parameters: parameters(&block.parameters),
    };
    about.outline.blocks.iter().filter(|block| !block.kind.is_constructor()).map(convert).collect()
}

fn fields(about: &Description) -> Vec<Field> {
    let convert = |field: &setl::FieldInfo| {
        let held = about.fields.iter().find(|held| held.name == field.name);
        let (value, size) = held.map_or((None, None), |held| content(&held.content));
        Field { name: field.name.clone(), setl_type: field.ty.to_string(), instance: field.per_instance, value, size }
    };
    about.outline.fields.iter().map(convert).collect()
}

fn content(content: &Content) -> (Option<fastset_models::Json>, Option<u64>) {
    match content {
        Content::Value(value) => (Some(convert::value(value)), None),
        Content::Collection { size } => (None, Some(*size)),
        Content::Long { start, length_bytes } => (Some(convert::value(start)), Some(*length_bytes)),
    }
}

/// List a field's entries
///
/// A list comes in its own order, and a map or set in an order that never changes, so a cursor skips and repeats
/// nothing that was there all along.
#[utoipa::path(get, path = "/v1/accounts/{address}/fields/{name}", tag = "contracts",
    params(
        ("address" = Address, Path, description = "A contract or an instance."),
        ("name" = String, Path, description = "One of its fields.", example = "balance"),
        FieldFilter,
    ),
    responses((status = 200, description = "A page.", body = FieldEntryPage), (status = 422)))]
pub(super) async fn list_field_entries(
    extract::State(gateway): State,
    Path((address, name)): Path<(Address, String)>,
    Query(filter): Query<FieldFilter>,
) -> Result<Json<Page<FieldEntry>>> {
    let limit = limit(filter.limit)?;
    let after = filter.cursor.map(const_hex::decode).transpose().map_err(|_| bad_cursor())?;
    let page = gateway.evaluate(&gateway.guard.reads, move |engine, state, _| {
        let keys = match filter.keys.as_deref().map(str::parse) {
            None => Default::default(),
            Some(Ok(Value::List(keys))) => keys,
            Some(_) => return Err(Failure::malformed("`keys` must be a SETL list of literals, such as [\"red\", 2]")),
        };
        // Whatever the keys, a missing account or field is not found, and not a fault in SETL.
        engine.field(state, &address, &name, &[]).map_err(|error| Failure::not_found(error.message))?;
        let (value, size) = content(&engine.field(state, &address, &name, &keys)?);
        if value.is_some() {
            return Ok(Page { items: vec![FieldEntry { key: None, value, size }], next: None });
        }
        let page = engine.field_page(state, &address, &name, &keys, after.as_deref(), limit)?;
        let items = page.entries.iter().map(|entry| field_entry(&page.ty, entry)).collect();
        Ok(Page { items, next: page.next.map(const_hex::encode) })
    });
    page.await.map(Json)
}

fn field_entry(collection: &Type, entry: &PageEntry) -> FieldEntry {
    let (key, (value, size)) = (Some(convert::value(&entry.key)), content(&entry.content));
    match collection {
        Type::Set => FieldEntry { key: None, value: key, size: None },
        _ => FieldEntry { key, value, size },
    }
}
