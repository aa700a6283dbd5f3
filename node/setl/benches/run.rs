//! What one `Engine::run` costs on a state in memory: `cargo bench -p fastset-setl`.

use std::{hint::black_box, time::Instant};

use fastset_protocol::{Address, Digest, Genesis, Kind, Message, Network, SecretKey};
use fastset_setl::{Engine, MemoryState, Stage};

const TOKEN: &str = "COIN:
    balance : Address -> Int;
    constructor { balance[contract.owner] := 1000000000; }
    instance send(to, amount) {
        amount > 0;
        balance[instance.owner] >= amount;
        balance[instance.owner] -= amount;
        balance[to] += amount;
    }";
const BATCHES: usize = 21;
const RUNS_PER_BATCH: u32 = 5_000;
const HOLDERS_PER_MESSAGE: u32 = 1_000;

fn user(number: u32) -> Address {
    Address::new(Kind::User, Digest::of(&number.to_be_bytes()).0)
}

fn time<T>(name: &str, work: impl Fn() -> T) {
    let batch = |_| {
        let start = Instant::now();
        (0..RUNS_PER_BATCH).for_each(|_| drop(black_box(work())));
        start.elapsed() / RUNS_PER_BATCH
    };
    let mut times: Vec<_> = (0..BATCHES).map(batch).collect();
    times.sort();
    println!("{name:<56}{:>7.2} µs", times[BATCHES / 2].as_secs_f64() * 1e6);
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let network = Network::new(Genesis::new([SecretKey::from_seed([1; 32]).address()], Vec::new()))?;
    let (engine, mut state, sender, payee) = (Engine::new(&network), MemoryState::default(), user(0), user(1));
    let message = |claims| Message { network: network.id(), account: sender, nonce: 0, time: 0, claims };
    let run = |state: &MemoryState, message: &Message| {
        engine.run(state, black_box(message), Stage::Admit { signers: &[sender] }).expect("the message is valid")
    };
    state.set_balance(sender, 1_000);
    let outcome = run(&state, &message(format!("T = template({TOKEN}); coin = contract(T); instance(coin)")));
    state.apply(&outcome);
    let [_, coin, purse] = outcome.created().collect::<Vec<_>>()[..] else { unreachable!("it creates three") };

    let (text, payment) = (payee.to_string(), message(format!("transfer({payee}, 25)")));
    time("decoding one address", || black_box(&text).parse::<Address>());
    time("a payment", || run(&state, &payment));
    let mut holders = 1;
    for wanted in [10, 1_000_000] {
        while holders < wanted {
            let end = wanted.min(holders + HOLDERS_PER_MESSAGE);
            let gifts = (holders..end).map(|holder| format!("{coin}.send({}, 1);", user(holder))).collect();
            state.apply(&run(&state, &message(gifts)));
            holders = end;
        }
        for (how, target) in [("direct", coin), ("through an instance", purse)] {
            let payment = message(format!("{target}.send({payee}, 25)"));
            time(&format!("a token payment, {how}, {holders} holders"), || run(&state, &payment));
        }
    }
    Ok(())
}
