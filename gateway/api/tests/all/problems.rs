//! Errors as RFC 9457 wants them.

use fastset_models::{Code, Problem};
use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn a_problem_has_the_type_of_its_code_and_one_without_a_type_still_parses() {
    let world = World::new().await;
    let mut body: Value = serde_json::from_str(&world.get("/v1/nothing").await.text).unwrap();
    assert_eq!(body["type"], "urn:fastset:problem:not_found");
    assert_eq!(body["title"], Code::NotFound.meaning());
    body.as_object_mut().unwrap().remove("type");
    assert_eq!(serde_json::from_value::<Problem>(body).unwrap().code, Code::NotFound);
}

#[tokio::test]
async fn a_client_that_accepts_no_encoding_gets_the_plain_answer_under_its_own_status() {
    let world = World::new().await;
    for (refusal, sender) in [("br, identity;q=0", 1), ("*;q=0", 2)] {
        let ask = async |request: reqwest::RequestBuilder| Reply::to(request.header("accept-encoding", refusal)).await;
        assert!(ask(world.getting("/openapi.json")).await.json()["paths"].is_object());
        ask(world.getting("/v1/nothing")).await.problem(Code::NotFound);
        assert_eq!(ask(world.posting("/v1/queries").json(&json!({"expression": "true"}))).await.json()["value"], true);
        let payment = world.sign(sender, &pay(3, 1)).await;
        assert_eq!(ask(world.posting(&format!("/v1/messages?{PATIENT}")).json(&payment)).await.status, 200);
    }
}
