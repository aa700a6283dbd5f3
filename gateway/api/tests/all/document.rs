use std::{collections::BTreeSet, fs, path::PathBuf};

use fastset_api::{OpenApiVersion, openapi};
use fastset_models::Code;
use serde_json::Value;

fn in_repository(path: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../..", path].iter().collect()
}

#[test]
fn the_committed_documents_are_current() {
    for (version, name) in [(OpenApiVersion::V3_1, "openapi.json"), (OpenApiVersion::V3_0, "openapi-3.0.json")] {
        let path = in_repository("openapi").join(name);
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            fs::write(&path, openapi(version)).unwrap();
        }
        let is_current = fs::read_to_string(&path).unwrap().replace("\r\n", "\n") == openapi(version);
        assert!(is_current, "openapi/{name} is stale: run `UPDATE_OPENAPI=1 cargo test -p fastset-api document`");
    }
}

#[test]
fn every_reference_resolves_and_nothing_is_nullable() {
    for text in [OpenApiVersion::V3_1, OpenApiVersion::V3_0].map(openapi) {
        let document: Value = serde_json::from_str(text).unwrap();
        for reference in text.split("\"$ref\": \"#").skip(1).map(|rest| rest.split('"').next().unwrap()) {
            assert!(document.pointer(reference).is_some(), "{reference}");
        }
        assert!(!text.contains("\"null\"") && !text.contains("oneOf"));
    }
}

#[test]
fn the_manual_names_every_route_and_error_code() {
    let manual = fs::read_to_string(in_repository("docs/api.md")).unwrap();
    let document: Value = serde_json::from_str(openapi(OpenApiVersion::V3_1)).unwrap();
    let mut names = BTreeSet::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            assert!(manual.contains(&format!("`{} {path}`", method.to_uppercase())), "{method} {path}");
            assert!(names.insert(operation["operationId"].as_str().unwrap()), "{method} {path}");
        }
    }
    for code in Code::ALL {
        assert_eq!(serde_json::json!(code), code.as_str());
        assert!(manual.contains(&format!("`{}`", code.as_str())), "{code:?}");
    }
}
