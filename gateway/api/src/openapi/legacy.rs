//! The document as OpenAPI 3.0.

use serde_json::{Value, json};

use super::{PROBLEM_JSON, each_object};

/// The 3.1 document has no nulls or lists of types, so little differs but examples and annotated references.
pub(super) fn convert(mut document: Value) -> Value {
    document["openapi"] = "3.0.3".into();
    document["info"]["license"].as_object_mut().map(|license| license.remove("identifier"));
    each_object(&mut document, &|schema| {
        // progenitor gives a body a type only under this name, and would hand errors over as raw bytes.
        if let Some(problem) = schema.get(PROBLEM_JSON) {
            schema.insert("application/json".into(), json!({"schema": problem["schema"]}));
        }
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
