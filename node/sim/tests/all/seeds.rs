use fastset_sim::{Coverage, Options, makes_checkpoints, run, run_all};

const SEEDS: u64 = 200;
const THREADS: u64 = 2;

#[test]
fn the_fixed_seeds_pass_and_reach_everything_that_is_counted() {
    let share = |thread| move || run_all(thread * SEEDS / THREADS..(thread + 1) * SEEDS / THREADS, &Options::default());
    let threads: Vec<_> = (0..THREADS).map(|thread| std::thread::spawn(share(thread))).collect();
    let mut coverage = Coverage::default();
    for thread in threads {
        coverage.add(&thread.join().unwrap().unwrap_or_else(|run| panic!("{run}")));
    }
    assert_eq!(coverage.unseen(), [], "{coverage}");
}

/// In these, a validator crashes between its sync and its answer, and later drops the message of that vote.
#[test]
fn a_vote_that_only_a_report_shows_is_no_lie() {
    for seed in [442, 9226] {
        if let Err(run) = run_all(seed..seed + 1, &Options::default()) {
            panic!("{run}");
        }
    }
}

#[test]
fn a_seed_always_gives_the_same_trace_and_tracing_changes_nothing() {
    let traced = Options { trace: true, ..Options::default() };
    let mut previous = Vec::new();
    let with_checkpoints = (4..).find(|&seed| makes_checkpoints(seed, &traced));
    for seed in (0..3).chain(with_checkpoints) {
        let (first, second) = (run(seed, &traced), run(seed, &traced));
        assert!(first.trace.len() > 100 && first.trace != previous);
        assert!(first.trace == second.trace, "seed {seed} gave two traces");
        assert_eq!(first.coverage, run(seed, &Options::default()).coverage);
        previous = first.trace;
    }
}
