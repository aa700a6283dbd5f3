//! The document as OpenAPI 3.0.

use serde_json::{Value, json};

use super::each_object;

/// The 3.1 document has no nulls or lists of types, so only examples and annotated references differ.
pub(super) fn convert(mut document: Value) -> Value {
    document["openapi"] = "3.0.3".into();
    each_object(&mut document, &|schema| {
        if let Some(Value::Array(examples)) = schema.get("examples") {
            schema.insert("example".into(), examples[0].clone());
            schema.remove("examples");
        }
        if schema.len() > 1
            && let Some(reference) = schema.remove("$ref")
        {
            schema.insert("allOf".into(), json!([{"$ref": reference}]));
        }
    });
    document
}
