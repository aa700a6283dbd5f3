//! What wallets, editors and the explorer use.

use fastset_setl::{
    BlockKind, Content, Highlight, Type, Value, check, highlight, outline, split_templates, substitute,
};

use crate::world::{TOKEN, World};

#[test]
fn substitution_replaces_only_free_names() {
    let seven = |text| substitute(text, |_| Some(7.into()));
    assert_eq!(seven(r#"x.x(x, "x"); // x"#), r#"7.x(7, "x"); // x"#);
    assert_eq!(seven("x = instance(x); x.f(y)"), "x = instance(7); x.f(7)");
    assert_eq!(
        seven("t = 1; template(T[P]: a : Int; f(b) { c = a + b + P + t + c; c > 0 } g() { b })"),
        "t = 1; template(T[P]: a : Int; f(b) { c = a + b + P + 7 + 7; c > 0 } g() { 7 })"
    );
    assert_eq!(seven("A: f() { x } B: x : Bool; f() { x }"), "A: f() { 7 } B: x : Bool; f() { x }");
    assert_eq!(seven("x, {y}"), "7, {7}");
    assert_eq!(seven("transfer(x,"), "transfer(x,");
}

#[test]
fn a_substituted_value_stays_one_value() {
    let world = World::proved();
    for text in [r#""\"); transfer(ben, 1); (\"""#, "-3", "claim(1); claim(2)", "skip"] {
        let value: Value = text.parse().unwrap();
        let filled = substitute("[x, [x].last]", |_| Some(value.clone()));
        assert_eq!(world.query(&filled), Ok(Value::list([value.clone(), value])));
    }
}

#[test]
fn a_file_splits_into_templates_with_their_comments() {
    let file =
        "// Licence.\n\n// One.\n// Still one.\nA: n : Int; // Of n.\n  // Two.\n  parallel B[P]:\n f() { oops }\nC:";
    let templates = split_templates(file).unwrap();
    let parts: Vec<_> = templates.iter().map(|each| (each.name, each.line, each.source)).collect();
    let sources = ["// One.\n// Still one.\nA: n : Int;", "// Two.\n  parallel B[P]:\n f() { oops }", "C:"];
    assert_eq!(parts, [("A", 3, sources[0]), ("B", 6, sources[1]), ("C", 9, sources[2])]);
    let error = check(&templates[1].in_place()).unwrap_err();
    assert_eq!((error.line, error.column), (8, 8));
    assert_eq!(split_templates("A: B: f() { } C: x : Set").unwrap().len(), 3);
    assert_eq!(split_templates("// Nothing."), Ok(Vec::new()));
}

#[test]
fn highlighting_covers_any_text() {
    let text = World::proved().resolve("n = size(\"é\") + ann.size // c") + "\n@ if Int 0x01 \"open";
    let spans = highlight(&text);
    assert_eq!(spans.iter().map(|(range, _)| &text[range.clone()]).collect::<String>(), text);
    let classes: Vec<_> = spans
        .iter()
        .map(|(_, class)| *class)
        .filter(|class| !matches!(class, Highlight::Plain | Highlight::Punctuation))
        .collect();
    let classes = classes.iter().map(|class| class.as_str()).collect::<Vec<_>>().join(" ");
    assert_eq!(classes, "name builtin string address name comment keyword type number string");
}

#[test]
fn an_outline_gives_inferred_types() {
    let token = outline(TOKEN).unwrap();
    let send = &token.blocks[1];
    assert!(token.is_token && send.direct && !token.fields[0].constant);
    assert_eq!((&token.parameters[0].ty, send.kind, send.line), (&Some(Type::Int), BlockKind::Instance, 4));
    let other = outline("M[WHO]: instance do(code, note, to) { verify(WHO, 2); time > 9; claim(note); to.f(1); code }")
        .unwrap();
    let block = &other.blocks[0];
    assert!(block.parameters.iter().map(|each| each.ty.clone()).eq([Some(Type::Claims), None, Some(Type::Address)]));
    assert!(other.parameters[0].is_signers && block.verifies && block.reads_time && !block.direct && !other.is_token);
    assert_eq!((&*block.calls[0].block, other.literals), ("f", [1, 2, 9].map(Value::from).to_vec()));
}

#[test]
fn accounts_describe_themselves() {
    let mut world = World::proved();
    let source = "D[SPAN]: end : Int; s : Set; instance mine : Int;
        constructor { end := time + SPAN; s := {1, 2}; } instance constructor { time <= end; 5 < time; mine := 3; }";
    world.create("T", "dan", &format!("template({source})"));
    world.create("c", "ann", "contract(T[60])");
    world.create("i", "ben", "instance(c)");
    let describe = |name| world.engine.describe(&world.state, &world.address(name)).unwrap();
    let [template, contract, instance] = ["T", "c", "i"].map(|name| describe(name).unwrap());
    assert_eq!((describe("ann"), template.owner, &*template.source), (None, None, source));
    assert_eq!((contract.template, &contract.arguments[..]), (Some(template.address), &[Value::from(60)][..]));
    assert!(
        contract
            .fields
            .into_iter()
            .map(|field| field.content)
            .eq([Content::Value(1060.into()), Content::Collection { size: 2 }])
    );
    assert_eq!((instance.owner, instance.contract), (Some(world.address("ben")), Some(contract.address)));
    assert_eq!(instance.fields[0].content, Content::Value(3.into()));
    assert_eq!(world.engine.deadlines(&world.state, &contract.address), Ok(vec![5, 1060]));
}
