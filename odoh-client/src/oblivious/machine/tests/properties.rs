//! Random sequences of hostile replies, outages, slow links, sleeps and restarts. Each seed gives
//! one sequence.
//!
//! `SEEDS=FIRST..END cargo test -p odoh-client random_faults` runs others than the usual ones.

use std::time::Duration;

use odoh_wire::Rcode;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::invariants;
use super::simulation::Simulation;
use super::world::{RelayMood, TargetMood, World};
use crate::config::{KeyFetch, Privacy, Selection};

const USUAL_SEEDS: &str = "0..150";
const STEPS: usize = 60;
/// The time within which answers must return once the faults stay as they are. The longest waits
/// are the back-off of a failed key fetch, and the refill of the allowance of refetches.
const RECOVERY_TIME: Duration = Duration::from_secs(600);
const QUERIES_IN_RECOVERY: u32 = 100;
const ROUND_TRIPS_MS: [u64; 4] = [40, 40, 600, 3_000];

const RELAY_MOODS: [RelayMood; 7] = {
    use RelayMood::*;
    [Honest, Down, Silent, FakesRejections, SubstitutesKey, HidesRejections, OmitsFirstKey]
};
const TARGET_MOODS: [TargetMood; 10] = {
    use TargetMood::*;
    let refuses = Answers(Rcode::REFUSED);
    [
        Honest,
        Silent,
        Overloaded,
        RejectsNames,
        RejectsAll,
        refuses,
        CannotResolve,
        UniqueKeys,
        ForcesDirectFetch,
        ClaimsTunnel,
    ]
};

fn random_client(rng: &mut StdRng) -> Simulation {
    let mut tunnels: Vec<bool> =
        (0..rng.random_range(1..=3)).map(|_| rng.random_bool(0.35)).collect();
    let key_fetch =
        *[KeyFetch::Auto, KeyFetch::Auto, KeyFetch::Relay, KeyFetch::Direct].choose(rng).unwrap();
    let has_proxy = key_fetch != KeyFetch::Direct && rng.random_bool(0.25);
    tunnels[0] |= key_fetch == KeyFetch::Relay && !has_proxy;
    let mut world = World::new(&tunnels, rng.random_range(1..=4));
    for target in &mut world.targets {
        target.max_age = Duration::from_secs(*[0, 600, 86_400].choose(rng).unwrap());
    }
    for _ in 0..rng.random_range(0..3) {
        change_world(&mut world, rng);
    }
    let selection =
        *[Selection::Balanced, Selection::Random, Selection::InOrder].choose(rng).unwrap();
    Simulation::start(
        world,
        Privacy { key_fetch, selection, ..Privacy::default() },
        has_proxy,
        rng.random(),
    )
}

fn change_world(world: &mut World, rng: &mut StdRng) {
    let relay = rng.random_range(0..world.relays.len());
    let target = rng.random_range(0..world.targets.len());
    match rng.random_range(0..9) {
        0 => world.relays[relay].mood = *RELAY_MOODS.choose(rng).unwrap(),
        1 => world.relays[relay].mood = RelayMood::Honest,
        2 | 3 => world.targets[target].mood = *TARGET_MOODS.choose(rng).unwrap(),
        4 => world.targets[target].mood = TargetMood::Honest,
        5 => world.rotate(target, rng.random()),
        6 => world.drop_copy(relay, target),
        7 => world.set_round_trip(Duration::from_millis(*ROUND_TRIPS_MS.choose(rng).unwrap())),
        _ => world.is_proxy_up = rng.random(),
    }
}

fn run(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut simulation = random_client(rng);
    for _ in 0..STEPS {
        match rng.random_range(0..20) {
            0..6 => change_world(&mut simulation.world, rng),
            6..11 => _ = simulation.submit(),
            11..13 => _ = simulation.ask(),
            13..16 => simulation.run_for(Duration::from_millis(rng.random_range(0..3_000))),
            16 | 17 => simulation.run_for(Duration::from_secs(rng.random_range(0..300))),
            18 => simulation.sleep(Duration::from_secs(rng.random_range(10..100_000))),
            _ => simulation.restart(),
        }
    }
    settle_with_one_honest_path(&mut simulation.world, rng);
    // Some faults show only when a name meets them.
    for _ in 0..QUERIES_IN_RECOVERY {
        simulation.submit();
        simulation.run_for(RECOVERY_TIME / QUERIES_IN_RECOVERY);
    }
    for _ in 0..10 {
        assert_eq!(simulation.ask(), Ok(Rcode::NOERROR));
        simulation.run_for(Duration::from_secs(7));
    }
    assert!(simulation.outcomes.iter().all(Option::is_some), "every query ends");
    invariants::check(&simulation);
}

/// Makes one relay and one target honest, and leaves the others as they are.
fn settle_with_one_honest_path(world: &mut World, rng: &mut StdRng) {
    // A plain relay is no way to a key once a tunnel is known, so the honest one has a tunnel if any has.
    let with_tunnel = world.relays.iter().position(|relay| relay.has_tunnel);
    let relay = with_tunnel.unwrap_or_else(|| rng.random_range(0..world.relays.len()));
    world.relays[relay].mood = RelayMood::Honest;
    let target = rng.random_range(0..world.targets.len());
    world.targets[target].mood = TargetMood::Honest;
    world.is_proxy_up = true;
}

#[test]
fn random_faults_break_no_invariant_and_answers_return() {
    let seeds = std::env::var("SEEDS").unwrap_or(USUAL_SEEDS.into());
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let failed: Vec<u64> =
        seeds.filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
