//! What the state alone tells of creations and holders.

use fastset_protocol::Kind;
use fastset_setl::Effect;

use crate::world::{TOKEN, World};

#[test]
fn the_state_gives_every_creation_as_its_effect_did() {
    let mut world = World::proved();
    let mut effects =
        world.send("ann", &format!("T = template({TOKEN}); c = contract(T[9]); instance(c); claim(1)")).effects;
    effects
        .extend(world.send("ben", "c = contract(count : Int; instance like() { count += 1; }); instance(c)").effects);
    let mut expected = Vec::new();
    for effect in effects {
        if let Effect::Created { address, owner, of, name, .. } = effect {
            expected.push((address, (address.kind() != Kind::Template).then_some(owner), of, name));
        }
    }
    expected.sort();

    let next = |after| world.engine.next_with_code(&world.state, after);
    let mut found = Vec::new();
    for address in std::iter::successors(next(None), |last| world.engine.next_with_code(&world.state, Some(last))) {
        let provenance = world.engine.provenance(&world.state, &address).unwrap();
        found.extend(provenance.map(|made| (address, made.owner, made.of, made.name)));
    }
    assert_eq!((found.len(), found), (5, expected));
}

#[test]
fn holders_come_a_page_at_a_time() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "9");
    world.send("ann", "coin.send(ben, 3); coin.send(cat, 3); coin.send(dan, 3)");
    let mut expected = ["ben", "cat", "dan"].map(|name| world.address(name));
    expected.sort();
    let page = |after| world.engine.holders(&world.state, &world.address("coin"), after, 2).unwrap();
    assert_eq!(page(None), expected[..2]);
    assert_eq!(page(Some(&expected[1])), expected[2..]);
    assert_eq!(page(Some(&expected[2])), []);
}
