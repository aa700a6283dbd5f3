//! The checker against the search, on random templates: the search must find no race in any that the checker proves.
//!
//! `FASTSET_DIFFERENTIAL_COUNT` sets how many templates there are. Run with `--nocapture` to see the totals.

mod generate;
mod systems;
mod traffic;

use fastset_scenario::{Budget, Search, search};
use fastset_setl::{Rule, check, is_proved_without};

const DEFAULT_COUNT: usize = 400;

fn is_proved(source: &str) -> bool {
    check(source).unwrap_or_else(|error| panic!("{source}\n{}", error.render("template"))).is_proved()
}

/// A certificate can be held back until its `admit` no longer holds, and the search does not do that. So it is given
/// the template as step 7 sees it, without them.
fn search_at_step_7(source: &str) -> Search {
    let mut parts = source.split("admit ");
    let start = parts.next().unwrap().to_owned();
    search(&parts.fold(start, |text, part| text + part.split_once(';').unwrap().1), Budget::SMALL).unwrap()
}

#[derive(Default)]
struct Totals {
    proved: u64,
    /// Proved templates in which the search found two valid calls that touch one place.
    contended: u64,
    pairs: u64,
}

fn examine<'a>(sources: impl Iterator<Item = &'a String>) -> Totals {
    let mut totals = Totals::default();
    for source in sources.filter(|source| is_proved(source)) {
        let found = search_at_step_7(source);
        if let Some(race) = found.races.first() {
            panic!("this is proved, and has a race:\n{source}\n\n{}", race.scenario);
        }
        assert!(found.never_valid.iter().all(|(block, _)| block != "constructor"), "{source}\n{:?}", found.never_valid);
        totals.proved += 1;
        totals.contended += u64::from(found.pairs > 0);
        totals.pairs += found.pairs;
    }
    totals
}

#[test]
fn no_proved_template_has_a_race() {
    let count = std::env::var("FASTSET_DIFFERENTIAL_COUNT").map_or(DEFAULT_COUNT, |count| count.parse().unwrap());
    let sources: &Vec<_> = &generate::templates().take(count).collect();
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let shares: Vec<Totals> = std::thread::scope(|scope| {
        let spawn = |first| scope.spawn(move || examine(sources.iter().skip(first).step_by(threads)));
        (0..threads).map(spawn).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let sum = |part: fn(&Totals) -> u64| shares.iter().map(part).sum::<u64>();
    let (proved, contended, pairs) =
        (sum(|share| share.proved), sum(|share| share.contended), sum(|share| share.pairs));
    println!("{count} templates, {proved} proved, {contended} of those contended, {pairs} pairs tried, 0 races");
    // Later templates are larger, as the small ones run out, and fewer of them are proved.
    let least = count.min(DEFAULT_COUNT) as u64 / 5;
    assert!(proved >= least && contended >= least / 2, "the generator no longer tests the checker");
}

/// The test above would fail, on the templates that it has by default, if any one rule were dropped.
#[test]
fn without_any_one_rule_a_race_slips_through() {
    let unproved: Vec<_> = generate::templates().take(DEFAULT_COUNT).filter(|source| !is_proved(source)).collect();
    let slips =
        |source: &String, rule| is_proved_without(source, rule).unwrap() && !search_at_step_7(source).races.is_empty();
    let unneeded: Vec<_> =
        Rule::ALL.iter().filter(|rule| !unproved.iter().any(|source| slips(source, **rule))).collect();
    assert!(unneeded.is_empty(), "no race shows the need for {unneeded:?}");
}
