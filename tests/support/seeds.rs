//! Seeded trials. `SEEDS=1000` runs more, and `SEED=n SEEDS=1` replays one.

use std::thread;

/// Each trial has a thread named after its seed, so that any panic says how to replay it.
pub fn each_seed<T: Send>(default_count: u64, trial: fn(u64) -> T) -> Vec<T> {
    let number =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let seeds: Vec<_> = (number("SEED", 0)..)
        .take(number("SEEDS", default_count) as usize)
        .collect();
    let mut results = Vec::new();
    for together in seeds.chunks(thread::available_parallelism().map_or(1, usize::from)) {
        thread::scope(|scope| {
            let start = |&seed| {
                thread::Builder::new()
                    .name(format!("SEED={seed}"))
                    .spawn_scoped(scope, move || trial(seed))
            };
            let running: Vec<_> = together.iter().map(start).collect();
            results.extend(
                running
                    .into_iter()
                    .map(|it| it.unwrap().join().expect("the trial passes")),
            );
        });
    }
    results
}
