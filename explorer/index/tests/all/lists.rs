//! Every list against a plain scan of the log.

use fastset_index::{
    Count, CreationFilter, Cursor, Direction, Filter, Index, MessageKind, PageRequest, Resolution, Tuning,
};
use fastset_protocol::{Address, Digest, Kind};
use fastset_setl::{Effect, Value};
use fastset_validator::Entry;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::{
    follower::{START_MS, TestFollower, address, balance, created, entry, is_token, mixture, payment, user},
    place::{Place, TINY, every, ids, synced},
};

on_both_databases! {
    filtered_lists_match_a_scan,
    feeds_give_every_message_once,
    accounts_creations_and_holdings_match_a_scan,
    totals_and_activity_add_up,
    balances_follow_the_history,
    cursors_hold_while_messages_arrive,
    a_sparse_match_is_reached_in_bounded_pages,
    large_messages_shorten_a_page,
    names_are_found_by_their_start_in_any_case,
}

/// Indexes a log in uneven pieces, with a restart now and then.
async fn indexed(place: &Place, log: &[Entry]) -> Index {
    let follower = TestFollower::new(&[]);
    let mut index = place.start(&follower, TINY).await;
    for (round, piece) in log.chunks(57).enumerate() {
        follower.settle(piece);
        synced(&index).await;
        if round % 3 == 1 {
            index.shutdown().await;
            index = place.start(&follower, TINY).await;
        }
    }
    index
}

fn is_party(entry: &Entry, account: Address, side: Option<Direction>) -> bool {
    let payments = entry.effects.iter().filter_map(|effect| match effect {
        Effect::Fee { from, to, .. } | Effect::Transfer { from, to, .. } => Some((*from, *to)),
        _ => None,
    });
    let sent = entry.message.account == account || payments.clone().any(|(from, _)| from == account);
    let touched = entry.effects.iter().any(|effect| effect.touched().contains(&account));
    match side {
        None => sent || touched,
        Some(Direction::Sent) => sent,
        Some(Direction::Received) => payments.clone().any(|(_, to)| to == account) || touched && !sent,
    }
}

fn times(log: &[Entry]) -> Vec<u64> {
    (1..=log.len()).map(|length| log[..length].iter().map(|entry| entry.settled_at_ms).max().unwrap()).collect()
}

fn scan<'a>(log: &'a [Entry], filter: &Filter) -> Vec<&'a Entry> {
    let admits = |(entry, time_ms): &(&Entry, u64)| {
        let claims =
            |wanted| entry.effects.iter().any(|one| matches!(one, Effect::Claimed { digest, .. } if *digest == wanted));
        filter.account.is_none_or(|account| is_party(entry, account, filter.direction))
            && [filter.counterparty, filter.contract].into_iter().flatten().all(|party| is_party(entry, party, None))
            && filter.kind.is_none_or(|kind| MessageKind::of(entry).any(|its| its == kind))
            && filter.digest.is_none_or(claims)
            && (filter.since_ms.unwrap_or(0)..filter.until_ms.unwrap_or(u64::MAX)).contains(time_ms)
    };
    log.iter().zip(times(log)).filter(admits).map(|(entry, _)| entry).collect()
}

/// The place of each effect that `admits` takes, newest first.
fn effects(entries: Vec<&Entry>, admits: impl Fn(&Effect) -> bool) -> Vec<(Digest, u32)> {
    let all =
        entries.into_iter().flat_map(|entry| (0..).zip(&entry.effects).map(|(index, one)| (entry.id, index, one)));
    let found: Vec<_> = all.filter(|(.., effect)| admits(effect)).map(|(id, index, _)| (id, index)).collect();
    found.into_iter().rev().collect()
}

fn random_filter(random: &mut ChaCha8Rng, log: &[Entry], times: &[u64]) -> Filter {
    let contracts: Vec<_> = log.iter().flat_map(|entry| &entry.effects).filter_map(Effect::created).take(9).collect();
    let time_ms = |random: &mut ChaCha8Rng| times.choose(random).unwrap() + random.random_range(0..2);
    let party = |random: &mut ChaCha8Rng| user(*[0, 0, 1, 2, 7, 20, 33, 99].choose(random).unwrap());
    Filter {
        account: random.random_bool(0.6).then(|| party(random)),
        direction: *[None, None, Some(Direction::Sent), Some(Direction::Received)].choose(random).unwrap(),
        counterparty: random.random_bool(0.3).then(|| party(random)),
        contract: random.random_bool(0.2).then(|| *contracts.choose(random).unwrap()),
        kind: random.random_bool(0.3).then(|| *MessageKind::ALL.choose(random).unwrap()),
        digest: random.random_bool(0.15).then(|| Digest([random.random_range(0..6); 32])),
        since_ms: random.random_bool(0.25).then(|| time_ms(random)),
        until_ms: random.random_bool(0.25).then(|| time_ms(random)),
    }
}

async fn filtered_lists_match_a_scan(place: Place) {
    let log = mixture(1, 480);
    let index = indexed(&place, &log).await;
    let (mut random, times, mut found) = (ChaCha8Rng::seed_from_u64(2), times(&log), 0);
    for _ in 0..60 {
        let (filter, limit) = (random_filter(&mut random, &log, &times), *[7, 40, 200].choose(&mut random).unwrap());
        let expected: Vec<_> = scan(&log, &filter).iter().map(|entry| entry.id).collect();
        assert_eq!(ids(&index, filter, limit).await, expected, "{filter:?}");
        found += usize::from(!expected.is_empty());

        let entries = scan(&log, &Filter { kind: None, ..filter });
        let is_side =
            |one, other| filter.account.is_none_or(|a| a == one) && filter.counterparty.is_none_or(|c| c == other);
        let side = filter.account.and(filter.direction);
        let expected = effects(entries.clone(), |effect| {
            matches!(effect, Effect::Transfer { from, to, .. }
                if side != Some(Direction::Received) && is_side(*from, *to) || side != Some(Direction::Sent) && is_side(*to, *from))
        });
        let transfers = every(limit, async |page| index.transfers(&filter, page).await).await;
        assert_eq!(transfers.iter().map(|one| (one.id, one.index)).collect::<Vec<_>>(), expected, "{filter:?}");

        let expected = effects(entries, |effect| {
            matches!(effect, Effect::Claimed { issuer, digest, .. }
                if filter.account.is_none_or(|account| account == *issuer) && filter.digest.is_none_or(|one| one == *digest))
        });
        let claims = every(limit, async |page| index.claims(&filter, page).await).await;
        assert_eq!(claims.iter().map(|one| (one.id, one.index)).collect::<Vec<_>>(), expected, "{filter:?}");
    }
    assert!(found > 30, "only {found} filters matched anything");
    let forever = Filter { since_ms: Some(0), until_ms: Some(u64::MAX), ..Filter::default() };
    assert_eq!(ids(&index, forever, 200).await.len(), log.len());
    if place.url().is_none() {
        let runs = place.query("index", "SELECT count(DISTINCT run) FROM postings").await.unwrap();
        let opened = place.query("index", "SELECT max(run) FROM runs").await.unwrap();
        assert!(opened > 27 && runs < opened / 2, "{runs} of {opened} runs are unmerged");
    }
}

async fn feeds_give_every_message_once(place: Place) {
    let log = mixture(3, 200);
    let index = indexed(&place, &log).await;
    for account in [None, Some(user(0)), Some(user(9)), Some(user(99))] {
        let (mut reached, mut seen) = (0, Vec::new());
        while reached < index.position() {
            let feed = index.after(reached, account.as_ref(), 17).await.unwrap();
            assert!(feed.reached > reached);
            assert!(feed.items.iter().all(|settled| log[settled.seq as usize - 1].id == settled.entry.id));
            seen.extend(feed.items.iter().map(|settled| settled.entry.id));
            reached = feed.reached;
        }
        let expected = scan(&log, &Filter { account, ..Filter::default() });
        assert_eq!(seen, expected.iter().map(|entry| entry.id).collect::<Vec<_>>());
    }
    let beyond = index.after(u64::MAX, None, 10).await.unwrap();
    assert_eq!((beyond.items.len(), beyond.reached), (0, u64::MAX));
}

fn once_each<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().fold(Vec::new(), |mut kept, item| {
        if !kept.contains(&item) {
            kept.push(item);
        }
        kept
    })
}

async fn accounts_creations_and_holdings_match_a_scan(place: Place) {
    let log = mixture(4, 300);
    let index = indexed(&place, &log).await;
    let all_effects = || log.iter().flat_map(|entry| &entry.effects);

    let accounts = every(9, async |page| index.accounts(None, page).await).await;
    let touched = all_effects().flat_map(Effect::touched).filter(|account| account.kind() != Kind::Template);
    assert_eq!(accounts.len(), once_each((0..4).map(user).chain(touched)).len());
    assert_eq!(once_each(accounts.iter().map(|seen| seen.address)).len(), accounts.len());
    assert!(accounts.is_sorted_by(|newer, older| newer.seq >= older.seq));
    for seen in accounts.iter().filter(|seen| !(0..4).map(user).any(|funded| funded == seen.address)) {
        let first = log.iter().position(|entry| is_party(entry, seen.address, None)).unwrap();
        assert_eq!(seen.seq, first as u64 + 1);
    }
    for kind in Kind::ALL {
        let expected: Vec<_> = accounts.iter().copied().filter(|seen| seen.address.kind() == kind).collect();
        assert_eq!(every(11, async |page| index.accounts(Some(kind), page).await).await, expected);
    }

    let mut creations: Vec<(Address, Address, Option<Address>)> = Vec::new();
    for effect in all_effects() {
        if let Effect::Created { address, owner, of, .. } = effect
            && creations.iter().all(|(known, ..)| known != address)
        {
            creations.insert(0, (*address, *owner, *of));
        }
    }
    let parents = [None, Some(address(Kind::Template, 1)), Some(address(Kind::Contract, 1))];
    for kind in [Kind::Contract, Kind::Instance, Kind::Template] {
        for (owner, of) in [None, Some(user(0))].into_iter().flat_map(|owner| parents.map(|of| (owner, of))) {
            for tokens_only in [false, true] {
                let filter = CreationFilter { kind, owner, of, tokens_only };
                let mut expected = creations.clone();
                expected.retain(|(address, creator, parent)| {
                    address.kind() == kind
                        && owner.is_none_or(|owner| owner == *creator)
                        && (of.is_none() || of == *parent)
                        && (is_token(address) || !tokens_only)
                });
                let found = every(5, async |page| index.creations(&filter, page).await).await;
                assert_eq!(found.iter().map(|one| (one.address, one.creator, one.of)).collect::<Vec<_>>(), expected);
                let count = Count { value: expected.len() as u64, is_capped: false };
                assert_eq!(index.count_creations(&filter).await.unwrap(), count);
            }
        }
    }

    let mut held = 0;
    for holder in (0..34).map(user) {
        let expected = once_each(all_effects().filter_map(|effect| match effect {
            Effect::Wrote { account, field, .. } if field == "balance" && effect.touched().contains(&holder) => {
                Some(*account).filter(is_token)
            }
            _ => None,
        }));
        let holdings = every(1, async |page| index.holdings(&holder, page).await).await;
        assert_eq!(holdings.iter().rev().map(|token| token.address).collect::<Vec<_>>(), expected);
        held += expected.len();
    }
    assert!(held > 10);
}

async fn totals_and_activity_add_up(place: Place) {
    let log = mixture(5, 250);
    let index = indexed(&place, &log).await;
    let count = |admits: &dyn Fn(&Effect) -> bool| effects(log.iter().collect(), admits).len() as u64;
    let created = |kind| count(&|effect| effect.created().is_some_and(|address| address.kind() == kind));
    let totals = index.totals().await.unwrap();
    assert_eq!((totals.messages, totals.templates), (250, 2));
    assert_eq!(totals.skipped, log.iter().filter(|entry| entry.skipped).count() as u64);
    assert_eq!(totals.transfers, count(&|effect| matches!(effect, Effect::Transfer { .. })));
    assert_eq!(totals.calls, count(&|effect| matches!(effect, Effect::Called { .. })));
    assert_eq!(totals.claims, count(&|effect| matches!(effect, Effect::Claimed { .. })));
    assert_eq!((totals.contracts, totals.instances), (created(Kind::Contract), created(Kind::Instance)));
    assert_eq!(totals.accounts, every(200, async |page| index.accounts(None, page).await).await.len() as u64);
    let votes = (0..4).map(|validator| log.iter().map(|entry| entry.voters >> validator & 1).sum::<u64>());
    assert_eq!(totals.votes, votes.collect::<Vec<_>>());

    let times = times(&log);
    for resolution in [Resolution::Second, Resolution::Minute, Resolution::Hour] {
        let buckets = index.activity(resolution, 100, START_MS + 90_000).await.unwrap();
        assert_eq!((buckets.len(), buckets.iter().map(|bucket| bucket.messages).sum()), (100, 250));
        for bucket in buckets {
            let span = bucket.start_ms..bucket.start_ms + resolution.width_ms();
            assert_eq!(bucket.messages, times.iter().filter(|time_ms| span.contains(time_ms)).count() as u64);
            let within = log.iter().filter(|entry| span.contains(&entry.settled_at_ms));
            let latencies: Vec<_> =
                within.filter_map(|entry| Some(entry.settled_at_ms - entry.received_at_ms?)).collect();
            assert_eq!(bucket.max_latency_ms, latencies.iter().copied().max());
            let mean = latencies.iter().sum::<u64>() as f64 / latencies.len() as f64;
            assert_eq!(bucket.mean_latency_ms, Some(mean).filter(|mean| mean.is_finite()));
        }
    }
}

async fn balances_follow_the_history(place: Place) {
    let log = mixture(6, 300);
    let index = place.start(&TestFollower::new(&log), Tuning::default()).await;
    for (account, limit) in [(user(0), 50), (user(2), 200), (user(33), 200), (user(99), 200)] {
        let (balances, history) =
            (index.balances(&account, limit).await.unwrap(), scan(&log, &Filter::account(account)));
        assert_eq!(balances.is_whole, history.len() <= limit);
        let mut before = balances.opening;
        for point in &balances.points {
            assert_eq!(before, balance(&log[..point.seq as usize - 1], &account));
            assert_eq!(point.balance, balance(&log[..point.seq as usize], &account));
            before = point.balance;
        }
        assert_eq!(before, balance(&log, &account));

        let summary = index.summary(&account).await.unwrap();
        assert_eq!(summary.messages, Count { value: history.len() as u64, is_capped: false });
        let time_of = |entry: &&Entry| times(&log)[log.iter().position(|one| one.id == entry.id).unwrap()];
        assert_eq!((summary.first_ms, summary.last_ms), (history.first().map(time_of), history.last().map(time_of)));
    }
    let flows = every(200, async |page| index.messages(&Filter::account(user(1)), page).await).await;
    let flows = flows.iter().map(|settled| settled.flow(&user(1)));
    let net = flows.fold(balance(&[], &user(1)), |sum, flow| sum + flow.received - flow.paid - flow.fee);
    assert_eq!(net, balance(&log, &user(1)));
}

async fn cursors_hold_while_messages_arrive(place: Place) {
    let triple = |nonce| entry(user(0), nonce, vec![Effect::Transfer { from: user(0), to: user(1), amount: 1 }; 3]);
    let follower = TestFollower::new(&(0..10).map(triple).collect::<Vec<_>>());
    let index = place.start(&follower, TINY).await;
    let (mut request, mut seen) = (PageRequest::first(2), Vec::new());
    for nonce in 10..25 {
        let page = index.transfers(&Filter::account(user(1)), request).await.unwrap();
        assert_eq!(page.next.is_none(), nonce == 24, "only the last page has no cursor");
        seen.extend(page.items.iter().map(|transfer| (transfer.seq, transfer.index)));
        request.cursor = page.next;
        follower.settle(&[triple(nonce)]);
    }
    assert_eq!(seen, (1..=10).rev().flat_map(|seq| [(seq, 2), (seq, 1), (seq, 0)]).collect::<Vec<_>>());
    for text in ["", "7", "-1-0", "1-", "01-0", "1-0-0", "9223372036854775807-1", "1-4294967296", "é-0"] {
        assert!(text.parse::<Cursor>().is_err(), "{text}");
    }
}

async fn a_sparse_match_is_reached_in_bounded_pages(place: Place) {
    // Users 0 and 1 are both busy, and met only once, long ago.
    let mut log = vec![payment(user(0), user(1), 0)];
    log.extend((1..3400).map(|nonce| payment(user(nonce % 2), user(5), nonce)));
    let index = place.start(&TestFollower::new(&log), Tuning::default()).await;
    let filter = Filter { counterparty: Some(user(1)), ..Filter::account(user(0)) };
    let first = index.messages(&filter, PageRequest::first(10)).await.unwrap();
    assert!(first.items.is_empty() && first.next.is_some());
    assert_eq!(ids(&index, filter, 10).await, [log[0].id]);
}

async fn large_messages_shorten_a_page(place: Place) {
    let mut log: Vec<_> = (0..20).map(|nonce| payment(user(0), user(1), nonce)).collect();
    let text = " ".repeat(128 << 10);
    let claim =
        Effect::Claimed { issuer: user(0), digest: Digest([0; 32]), values: vec![Value::String(text.as_str().into())] };
    for entry in &mut log {
        (entry.message.claims, entry.effects) = (text.clone(), vec![claim.clone()]);
    }
    let index = place.start(&TestFollower::new(&log), Tuning::default()).await;
    assert_eq!(index.messages(&Filter::default(), PageRequest::first(200)).await.unwrap().items.len(), 8);
    assert_eq!(ids(&index, Filter::default(), 200).await.len(), 20);
    assert_eq!(index.after(0, None, 200).await.unwrap().reached, 8);
}

async fn names_are_found_by_their_start_in_any_case(place: Place) {
    let names = ["Gate", "GATEWAY", "gate", "Éclair", "100%_\0'?", &"long".repeat(100)];
    let mut effects: Vec<_> =
        (0..).zip(names).map(|(number, name)| created(address(Kind::Template, number), user(0), None, name)).collect();
    effects.push(created(address(Kind::Contract, 2), user(0), None, "TOKEN"));
    effects.push(created(address(Kind::Instance, 3), user(0), Some(address(Kind::Contract, 2)), "Gate"));
    let log = [entry(user(0), 0, effects)];
    let index = place.start(&TestFollower::new(&log), TINY).await;
    let search = async |text| -> Vec<String> {
        index.search(text, 10).await.unwrap().into_iter().map(|creation| creation.name.unwrap()).collect()
    };
    assert_eq!(search(" gAt ").await, ["Gate", "gate", "GATEWAY"]);
    assert_eq!(search("éCL").await, ["Éclair"]);
    assert_eq!(search("100%_\0'").await, [names[4]]);
    assert_eq!(search("gold").await, ["Gold 2"]);
    assert_eq!(search("long").await, ["long".repeat(16)]);
    for nothing in ["", " ", "%", "_ate", "ate"] {
        assert!(search(nothing).await.is_empty(), "{nothing}");
    }
    let token = index.creation(&address(Kind::Contract, 2)).await.unwrap().unwrap();
    assert_eq!((token.is_token, token.seq, token.time_ms, token.id), (true, 1, START_MS, log[0].id));
    assert_eq!(index.creation(&address(Kind::Contract, 4)).await.unwrap(), None);
}
