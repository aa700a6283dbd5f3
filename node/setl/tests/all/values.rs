//! Expressions, and the forms of values.

use fastset_setl::{ErrorKind::*, Type, Value};
use serde_json::json;

use crate::world::World;

#[test]
fn expressions_have_their_values() {
    let world = World::proved();
    for (expression, value) in [
        ("1 + 2 * 3 - -4", "11"),
        ("10 - 3 - 2", "5"),
        ("[7 / 2, -7 / 2, 7 / -2, -7 / -2, -6 / 2]", "[3, -4, -4, 3, -3]"),
        ("[7 % 2, -7 % 2, 7 % -2, -7 % -2, -6 % 2]", "[1, 1, -1, -1, 0]"),
        ("18446744073709551616 * 18446744073709551616", "340282366920938463463374607431768211456"),
        ("1_000_000", "1000000"),
        ("not 1 > 2 and 2 in {2} or false", "true"),
        ("true or true and false", "true"),
        ("1 < 2 in {true}", "true"),
        ("infinity > 99999999999999999999999999999999999999999 and infinity == infinity", "true"),
        (r#"{"b", 2, "a", 1, 2, true}"#, r#"{1, 2, true, "a", "b"}"#),
        ("[empty == {}, nil == [], {1 -> 0} == {}]", "[true, true, true]"),
        ("[{1 -> 5}[1], {1 -> 5}[2], [4, 5][1], [4, 5].last]", "[5, 0, 5, 5]"),
        (r#"[size("é"), size(0x0102), size([1, 1]), size({1, 1})]"#, "[2, 2, 2, 1]"),
        (r#""\u00dc\ud83c\udf31\n\"" // a comment"#, r#""Ü🌱\n\"""#),
        ("[time, balanceOf(ann), ann.owner == ann]", "[1000, 100, true]"),
        (r#"["a" < "b", 0x01 < 0x0100, 1 != 2]"#, "[true, true, true]"),
        ("(skip; claim(1 + 1); (claim(3)))", "claim(2); claim(3)"),
    ] {
        assert_eq!(world.query(expression).map(|value| value.to_string()), Ok(value.to_owned()), "{expression}");
    }
}

#[test]
fn bad_expressions_fail_in_the_right_way() {
    let world = World::proved();
    for (kind, expressions) in [
        (Invalid, &["1 / 0", "1 % 0", "infinity + 1", "-infinity", "0 * infinity", "[].last", "[1][1]", "[1][-1]"][..]),
        (Invalid, &["true or 1 / 0 == 0", "false and 1 / 0 == 0", "ann.field"]),
        (Type, &["1 == true", "[1].last == true", "true < false", "1 and true", "size(1)", "1 in 2", "{1}[1]"]),
        (Type, &["nobody", "contract", "instance.owner", r#""a" + "b""#, "{1 -> 2, 1 -> 3}", "size()"]),
        (Syntax, &["1 < 2 < 3", "0x1", "0x0x01", "12ab", r#""open"#, r#""\q""#, r#""\ud800""#, "1.5", "", "1 2"]),
    ] {
        for expression in expressions {
            assert_eq!(world.query(expression).map_err(|error| error.kind), Err(kind), "{expression}");
        }
    }
}

const EVERY_KIND: &str = r#"[-5, infinity, 340282366920938463463374607431768211456, true, "a\u202e\"\\\r", 0x00ff, ann,
    {1, {}}, [], {"k" -> [1]}, skip, transfer(ben, 1); verify(ann, 1); claim(skip, 2); ben.do(claim(1); claim(2), 3)]"#;

#[test]
fn a_value_reads_back_from_its_text_and_its_bytes() {
    let value = World::proved().query(EVERY_KIND).unwrap();
    assert_eq!(value.to_string().parse(), Ok(value.clone()));
    assert!(!value.to_string().contains(fastset_protocol::text::is_deceptive));
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&value).unwrap()), Ok(value.clone()));
    assert_eq!(serde_json::from_value::<Value>(json!(value)).unwrap(), value);
    assert_eq!("time".parse::<Value>().unwrap_err().kind, Type);
}

#[test]
fn json_follows_the_expected_type() {
    let world = World::proved();
    let ann = world.address("ann").to_string();
    for (ty, text, json) in [
        ("Int", "-12", json!("-12")),
        ("Int", "infinity", json!("infinity")),
        ("String", r#""12""#, json!("12")),
        ("Bytes", "0x0a", json!("0x0a")),
        ("Bool", "true", json!(true)),
        ("Address", "ann", json!(ann)),
        ("Set", r#"{"a", ann}"#, json!(["a", ann])),
        ("Address -> Int", "{ann -> 5}", json!([{"key": ann, "value": "5"}])),
        ("Int -> Int", "{}", json!([])),
        ("Claims", "claim(1)", json!("claim(1)")),
    ] {
        let value = world.query(text).unwrap();
        assert_eq!(value.to_json(), json);
        assert_eq!(Value::from_json(&json, Some(&ty.parse().unwrap())), Ok(value));
    }
    let untyped = json!([1, "1", {"type": "Int", "value": "1"}, {"type": "Set", "value": [true]}]);
    assert_eq!(Value::from_json(&untyped, None).unwrap().to_string(), r#"[1, "1", 1, {true}]"#);
    for bad in
        [json!(1.5), json!("1; transfer"), json!("+1"), json!(""), json!("-"), json!(null), json!([]), json!(true)]
    {
        assert!(Value::from_json(&bad, Some(&Type::Int)).is_err(), "{bad}");
    }
}
