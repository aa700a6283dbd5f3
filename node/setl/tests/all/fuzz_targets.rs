//! What must hold of any input. The seeded test beside this file and the targets in `fuzz/` both call these.

use fastset_protocol::{Address, Genesis, Kind, Message, Network, Policy, SecretKey, text::is_deceptive};
use fastset_setl::{
    Effect, Engine, Error, MemoryState, Stage, Value, check, highlight, outline, split_templates, substitute, summarize,
};

/// What separates the messages of one input to [`messages`].
pub const SEPARATOR: &str = "\n---\n";

fn shown(error: &Error) {
    assert!(error.line >= 1 && error.column >= 1 && !error.render("input").contains(is_deceptive));
}

fn reads_back(value: &Value) {
    assert_eq!(postcard::from_bytes::<Value>(&postcard::to_stdvec(value).unwrap()).as_ref(), Ok(value));
    assert!(!value.to_string().contains(is_deceptive));
    drop(value.to_json());
}

/// Everything that takes text alone. It says whether the text is a template.
pub fn source(text: &str) -> bool {
    assert_eq!(highlight(text).into_iter().map(|(range, _)| &text[range]).collect::<String>(), text);
    assert_eq!(substitute(text, |_| None), text);
    if let Ok(value) = text.parse::<Value>() {
        reads_back(&value);
        assert_eq!(value.to_string().parse(), Ok(value));
    }
    for template in split_templates(text).inspect_err(shown).into_iter().flatten() {
        assert_eq!(check(template.source).is_ok(), outline(&template.in_place()).is_ok());
    }
    let Ok(verdict) = check(text).inspect_err(shown) else { return false };
    for finding in verdict.obstacles.iter().chain(&verdict.warnings) {
        assert!(!finding.hint.is_empty() && !finding.render("input").contains(is_deceptive));
    }
    true
}

/// Runs messages from users `u0` and `u1` by turns, naming what they create `a0`, `a1` and so on. It says how many
/// were valid.
pub fn messages(text: &str) -> usize {
    let mut genesis = Genesis::new([SecretKey::from_seed([1; 32]).address()], Vec::new());
    genesis.policy = Policy::Any;
    let network = Network::new(genesis).unwrap();
    let (engine, mut state) = (Engine::new(&network), MemoryState::default());
    let users = [1, 2].map(|byte| Address::new(Kind::User, [byte; 32]));
    users.iter().for_each(|user| state.set_balance(*user, 100));
    let (mut created, mut valid) = (Vec::new(), 0);
    for (nonce, part) in text.split(SEPARATOR).take(8).enumerate() {
        let claims = substitute(part, |name| {
            let among = if name.starts_with('u') { &users[..] } else { &created[..] };
            among.get(name.strip_prefix(['u', 'a'])?.parse::<usize>().ok()?).copied().map(Value::Address)
        });
        engine.query(&state, &claims, 5).inspect_err(shown).iter().for_each(reads_back);
        let message =
            Message { network: network.id(), account: users[nonce % 2], nonce: nonce as u64, time: 5, claims };
        let Ok(admitted) = engine.run(&state, &message, Stage::Admit { signers: &users }).inspect_err(shown) else {
            continue;
        };
        let settled = Engine::new(&network).run(&state, &message, Stage::Settle).unwrap();
        assert_eq!((&settled.writes, &settled.balances), (&admitted.writes, &admitted.balances));
        assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&admitted.effects).unwrap()), Ok(settled.effects));
        assert!(!summarize(&admitted.effects).is_empty() && admitted.writes.iter().all(|(key, _)| key.len() < 1024));
        state.apply(&admitted);
        created.extend(admitted.created());
        valid += 1;
    }
    assert_eq!(state.balances().values().sum::<u128>(), 200);
    for address in created.iter().take(4) {
        let description = engine.describe(&state, address).unwrap().unwrap();
        for field in description.fields.iter().filter(|field| field.ty.is_collection()) {
            let page = engine.field_page(&state, address, &field.name, &[], None, 100).unwrap();
            assert!(page.next.is_some() || page.size == page.entries.len() as u64);
        }
    }
    valid
}

/// Decodes bytes from another machine. It says whether they are a value.
pub fn bytes(data: &[u8]) -> bool {
    if let Ok(effect) = postcard::from_bytes::<Effect>(data) {
        drop((effect.touched(), effect.to_string()));
    }
    if let Ok(error) = postcard::from_bytes::<Error>(data) {
        assert!(!error.render("input").contains(is_deceptive));
    }
    postcard::from_bytes::<Value>(data).inspect(reads_back).is_ok()
}
