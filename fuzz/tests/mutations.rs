//! Runs every fuzz target briefly, without libFuzzer.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[test]
fn every_target_holds_for_its_seeds_and_for_mutations_of_them() {
    let mut rng = StdRng::seed_from_u64(1);
    for target in odoh_fuzz::TARGETS {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{}", target.name);
        seeds.iter().for_each(|seed| (target.check)(seed));
        for mut input in seeds.into_iter().cycle().take(100) {
            let at = rng.random_range(0..input.len());
            input[at] = rng.random();
            (target.check)(&input);
        }
    }
}
