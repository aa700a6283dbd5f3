//! Rewrites the schemas that client generators handle badly.

use serde_json::{Map, Value, json};

use super::{each_object, members};

pub(super) fn simplify(document: &mut Value) {
    each_object(document, &drop_null);
    for name in ["Effect", "Binding"] {
        flatten(&mut document["components"]["schemas"][name]);
    }
    inline_key_proof(&mut document["components"]["schemas"]);
    let binding = &mut document["components"]["schemas"]["Binding"];
    binding["minProperties"] = 1.into();
    binding["maxProperties"] = 1.into();
    binding["additionalProperties"] = false.into();
    binding["properties"]["int"]["pattern"] = "^(-?(0|[1-9][0-9]*)|infinity)$".into();
    binding["properties"]["bytes"]["pattern"] = "^0x([0-9a-fA-F]{2})*$".into();
    // No `u32` fits `int32`, and a generator that trusted the format would overflow.
    each_object(document, &|schema| {
        if schema.get("format").is_some_and(|format| format == "int32") && !schema.contains_key("maximum") {
            schema.insert("format".into(), "int64".into());
            schema.insert("maximum".into(), u32::MAX.into());
        }
    });
    each_object(document, &|schema| drop(schema.remove("propertyNames")));
}

/// The API leaves an absent field out, so an `Option` is not nullable but only not required.
fn drop_null(schema: &mut Map<String, Value>) {
    if let Some(Value::Array(types)) = schema.get("type")
        && let Some(plain) = types.iter().find(|name| *name != "null").cloned()
    {
        schema.insert("type".into(), plain);
    }
    if let Some(Value::Array(choices)) = schema.get("oneOf")
        && let [first, second] = &choices[..]
        && let Some(null) = [first, second].iter().position(|choice| choice["type"] == "null")
        && let Value::Object(plain) = choices[1 - null].clone()
    {
        schema.remove("oneOf");
        schema.extend(plain);
    }
}

/// `Proof` is a `KeyProof` with a checkpoint. Generators make a plainer type of one object than of an `allOf`.
fn inline_key_proof(schemas: &mut Value) {
    let mut proof = schemas["KeyProof"].clone();
    proof["description"] = schemas["Proof"]["description"].take();
    proof["properties"]["checkpoint"] = json!({"$ref": "#/components/schemas/Checkpoint"});
    if let Some(required) = proof["required"].as_array_mut() {
        required.insert(0, "checkpoint".into());
    }
    schemas["Proof"] = proof;
}

/// Makes one object of an enum's variants. It has all their fields, and requires those that all of them have.
fn flatten(schema: &mut Value) {
    let Some(Value::Array(mut variants)) = schema.as_object_mut().and_then(|schema| schema.remove("oneOf")) else {
        return;
    };
    let required = |variant: &Value| variant["required"].as_array().cloned().unwrap_or_default();
    let mut common = required(&variants[0]);
    common.retain(|name| variants.iter().all(|variant| required(variant).contains(name)));
    let (mut properties, mut kinds, mut lines) = (json!({}), Vec::new(), Vec::new());
    for variant in &mut variants {
        let meaning = variant["description"].clone();
        let kind = variant["properties"].as_object_mut().and_then(|properties| properties.remove("kind"));
        let mut names = Vec::new();
        for (name, property) in members(&mut variant["properties"]) {
            properties[name] = property.take();
            names.push(format!("`{name}`"));
            if kind.is_none() && meaning.is_string() {
                properties[name]["description"] = meaning.clone();
            }
        }
        if let Some(kind) = kind.and_then(|kind| kind["enum"][0].as_str().map(str::to_owned)) {
            lines.push(format!("- `{kind}`: {} It has {}.", meaning.as_str().unwrap_or_default(), names.join(", ")));
            kinds.push(kind);
        }
    }
    if !kinds.is_empty() {
        properties["kind"] = json!({"type": "string", "enum": kinds, "description": lines.join("\n")});
        schema["required"] = common.into();
    }
    schema["type"] = "object".into();
    schema["properties"] = properties;
}
