//! A seeded fuzzer that mutates good input token by token. `FASTSET_FUZZ_ROUNDS` sets how long it runs.

use fastset_setl::{Highlight, highlight};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::{
    fuzz_targets::{self, SEPARATOR},
    world::{TOKEN, World},
};

const BAG: &str = r#"BAG[N, WHO]: n : Int; s : Set; l : List; t : String; m : Address -> Int; g : Int -> Set; c : Claims;
    constructor { n := N; l := [1, "a"]; m := {WHO -> 2}; c := (claim(N); skip); }
    instance put(x, v : Int) { s.add(x); g[v].add(x); l.next(x); t += "é"; m[instance.owner] += v; n max= v * 2; }
    instance run(code) { admit time < 9 or not (1 in s); verify({WHO}, 1); if (size(l) > 2) { code } else { apply(c) } }
    take(x) { x in s; s.remove(x); g := {}; y = l.last; claim(y, m, l[0]); transfer(WHO, n % 3 - balanceOf(WHO) / 200); }"#;

const WORDS: &str = "0 1 -1 infinity true {} [] skip \"\" 0x u0 u1 a0 a1 a2 time contract instance n s l t m g c x v . , ; ( ) \
    [ ] { } -> = := += -= == < >= + * / not and in if else owner last size claim transfer verify apply Int Set \u{202e} \" //";

fn rounds() -> u64 {
    std::env::var("FASTSET_FUZZ_ROUNDS").map_or(300, |rounds| rounds.parse().expect("a number of rounds"))
}

/// Mostly swaps a token for another of its class, as that keeps the text close to valid.
fn mutate(text: &str, dice: &mut ChaCha8Rng) -> String {
    let spans = highlight(text);
    let mut tokens: Vec<_> = spans.iter().map(|(range, class)| (&text[range.clone()], *class)).collect();
    let words: Vec<_> = WORDS.split(' ').collect();
    for _ in 0..[1, 1, 1, 4][dice.random_range(0..4)] {
        let solid: Vec<_> = (0..tokens.len()).filter(|index| tokens[*index].1 != Highlight::Plain).collect();
        let place = *solid.choose(dice).unwrap();
        let alike: Vec<_> = tokens.iter().filter(|token| token.1 == tokens[place].1).map(|token| token.0).collect();
        match dice.random_range(0..8) {
            0 => tokens[place].0 = "",
            1 => tokens.insert(place, (words.choose(dice).unwrap(), Highlight::Name)),
            2..4 => tokens[place].0 = words.choose(dice).unwrap(),
            _ => tokens[place].0 = alike.choose(dice).unwrap(),
        }
    }
    tokens.into_iter().map(|token| token.0).collect()
}

/// How many of the rounds `attempt` counts as good. A panic names its input.
fn count(seed: u64, mut attempt: impl FnMut(&mut ChaCha8Rng) -> (String, fn(&str) -> bool)) -> u64 {
    let mut dice = ChaCha8Rng::seed_from_u64(seed);
    let round = |_: &u64| {
        let (input, target) = attempt(&mut dice);
        std::panic::catch_unwind(|| target(&input)).unwrap_or_else(|_| panic!("on this input:\n{input}"))
    };
    (0..rounds()).filter(round).count() as u64
}

#[test]
fn mutated_source_never_panics() {
    let seeds = [BAG, TOKEN, r#"[{1 -> "a\n"}, -5, {0x00, true}, claim(1); skip]"#];
    let templates = count(1, |dice| (mutate(seeds.choose(dice).unwrap(), dice), fuzz_targets::source));
    assert!(templates > rounds() / 30, "only {templates} were templates");
}

#[test]
fn mutated_messages_never_panic_or_break_an_invariant() {
    let script = [
        format!("T = template({BAG}); c = contract(T[4, u1]); transfer(c, 9)"),
        "i = instance(a1); transfer(i, 5); a1.put(1, 2); i.put([u0], -3); i.run(transfer(u0, 1); claim({1}))"
            .to_owned(),
        "a1.take(1); a1.n >= 0 and a1.l.last == [u0]; isSettled(a1, claim(1)) or a2.owner == u1".to_owned(),
        "[a1.m[u1], size(a1.g), a1.t, a1.s, a1.c] != nil".to_owned(),
    ];
    assert_eq!(fuzz_targets::messages(&script.join(SEPARATOR)), 4);
    let survivors = count(2, |dice| {
        let (mut script, chosen) = (script.clone(), dice.random_range(0..script.len()));
        script[chosen] = mutate(&script[chosen], dice);
        (script.join(SEPARATOR), |input| fuzz_targets::messages(input) == 4)
    });
    assert!(survivors > rounds() / 30, "only {survivors} were valid throughout");
}

#[test]
fn damaged_bytes_never_panic() {
    let world = World::proved();
    let value =
        world.query(r#"[{1 -> "é"}, 99999999999999999999999999999999999999999, {ann}, ann.f(claim(0x01))]"#).unwrap();
    let effect = &world.admit("ann", "claim([1], \"é\")", &[]).unwrap().effects[0];
    let error = world.query("\"é\"\n== 1").unwrap_err();
    let seeds =
        [postcard::to_stdvec(&value), postcard::to_stdvec(effect), postcard::to_stdvec(&error)].map(Result::unwrap);
    let values = count(3, |dice| {
        let mut data = seeds.choose(dice).unwrap().clone();
        let place = dice.random_range(0..data.len());
        data[place] = if dice.random() { dice.random_range(0..12) } else { dice.random() };
        (const_hex::encode(data), |hex| fuzz_targets::bytes(&const_hex::decode(hex).unwrap()))
    });
    assert!(values > rounds() / 20, "only {values} were values");
}
