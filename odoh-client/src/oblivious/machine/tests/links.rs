//! Stories of slow links, slow zones and idle hours.

use std::time::Duration;

use super::simulation::Simulation;
use super::stories::{ANSWERED, HOUR, MINUTE, PLAIN, SECOND, TUNNEL, browse, start_with};
use super::world::{RelayMood, TargetMood, World};
use crate::config::Privacy;
use crate::oblivious::error::AttemptError;
use crate::oblivious::machine::paths::IDLE_AFTER;

const SLOW_ROUND_TRIPS_MS: [u64; 4] = [600, 1_200, 1_700, 3_000];

fn first_start(tunnels: &[bool], targets: usize, round_trip: Duration) -> Simulation {
    let mut world = World::new(tunnels, targets);
    world.set_round_trip(round_trip);
    Simulation::start(world, Privacy::default(), false, 1)
}

fn on_a_fast_link() -> Simulation {
    start_with(World::new(&[TUNNEL, TUNNEL], 2), Privacy::default(), false)
}

/// Asks for a name, and returns the round trips until its answer, rounded down.
fn round_trips_to_answer(client: &mut Simulation, round_trip: Duration) -> u128 {
    let asked = client.elapsed();
    assert_eq!(client.ask(), ANSWERED);
    (client.elapsed() - asked).as_millis() / round_trip.as_millis()
}

#[test]
fn a_first_start_takes_six_round_trips_and_a_restart_three_with_no_name_sent_twice() {
    for round_trip in SLOW_ROUND_TRIPS_MS.map(Duration::from_millis) {
        let mut client = first_start(&[TUNNEL, TUNNEL], 2, round_trip);
        assert_eq!(round_trips_to_answer(&mut client, round_trip), 6);
        browse(&mut client, MINUTE, SECOND);
        client.restart();
        assert_eq!(round_trips_to_answer(&mut client, round_trip), 3);
        browse(&mut client, MINUTE, SECOND);
        client.run_for(2 * IDLE_AFTER);
        client.disconnect();
        assert_eq!(round_trips_to_answer(&mut client, round_trip), 3);
        assert_eq!(client.sent.len(), client.outcomes.len(), "at {round_trip:?}");
    }
}

#[test]
fn a_link_that_slows_down_loses_no_name_and_soon_causes_no_duplicate() {
    for round_trip in SLOW_ROUND_TRIPS_MS.map(Duration::from_millis) {
        let mut client = on_a_fast_link();
        browse(&mut client, MINUTE, SECOND);
        client.world.set_round_trip(round_trip);
        browse(&mut client, 10 * SECOND, SECOND);
        let sent_before = client.sent.len();
        browse(&mut client, 30 * SECOND, SECOND);
        assert_eq!(client.sent.len() - sent_before, 30, "at {round_trip:?}");
    }
}

#[test]
fn a_link_that_is_fast_again_fails_over_as_quickly_as_before() {
    let mut client = first_start(&[TUNNEL, TUNNEL], 1, 3 * SECOND);
    browse(&mut client, 10 * SECOND, SECOND);
    client.world.set_round_trip(SECOND / 25);
    browse(&mut client, 2 * MINUTE, SECOND);
    client.world.relays[0].mood = RelayMood::Silent;
    for _ in 0..10 {
        assert!(round_trips_to_answer(&mut client, SECOND / 25) < 30);
    }
}

#[test]
fn a_key_change_on_the_slowest_link_loses_no_name() {
    let mut client = first_start(&[TUNNEL], 1, 3 * SECOND);
    assert_eq!(client.ask(), ANSWERED);
    client.world.rotate(0, false);
    assert_eq!(client.ask(), ANSWERED);
}

#[test]
fn a_slow_link_is_no_reason_for_a_direct_fetch() {
    let mut world = World::new(&[PLAIN, TUNNEL], 1);
    world.relays[0].round_trip = 2 * SECOND;
    world.relays[1].round_trip = 3 * SECOND;
    let mut client = Simulation::start(world, Privacy::default(), false, 1);
    assert_eq!(client.ask(), ANSWERED);
    assert!(client.direct_visits(0).is_empty());
}

#[test]
fn a_reply_after_the_apps_patience_is_still_delivered_and_does_not_slow_the_near_relay() {
    let mut client = on_a_fast_link();
    client.world.relays[1].round_trip = SECOND / 5;
    browse(&mut client, 5 * MINUTE, SECOND);
    client.world.recursion_time = 8 * SECOND;
    assert_eq!(client.ask(), ANSWERED);
    client.world.recursion_time = Duration::ZERO;
    let sent_before = client.sent.len();
    browse(&mut client, 20 * SECOND, SECOND);
    assert!(client.sent[sent_before..].iter().all(|sent| sent.path.relay.0 == 0));
}

#[test]
fn a_query_with_nothing_on_its_way_fails_before_the_app_gives_up() {
    let mut client = on_a_fast_link();
    client.world.relays.iter_mut().for_each(|relay| relay.mood = RelayMood::Down);
    let asked = client.elapsed();
    assert!(matches!(client.ask(), Err(AttemptError::Relay(_))));
    assert!(client.elapsed() - asked < 5 * SECOND);
}

#[test]
fn the_nearer_relay_carries_every_name_after_a_start() {
    let mut world = World::new(&[TUNNEL, TUNNEL], 1);
    world.relays[0].round_trip = SECOND / 5;
    let mut client = start_with(world, Privacy::default(), false);
    client.restart();
    client.run_for(SECOND);
    browse(&mut client, 20 * SECOND, SECOND);
    assert!(client.sent.iter().all(|sent| sent.path.relay.0 == 1));
}

#[test]
fn an_idle_client_stops_keeping_connections_warm_and_seldom_retries_what_is_down() {
    let mut client = on_a_fast_link();
    client.world.targets[1].mood = TargetMood::Overloaded;
    browse(&mut client, MINUTE, SECOND);
    let probes_in = |client: &mut Simulation, time| {
        let before = client.probes.len();
        client.run_for(time);
        client.probes.len() - before
    };
    assert!(probes_in(&mut client, IDLE_AFTER) >= 12);
    client.run_for(2 * HOUR);
    assert!(probes_in(&mut client, HOUR) <= 4, "two paths are down, and each is tried twice");
    client.world.targets[1].mood = TargetMood::Honest;
    browse(&mut client, MINUTE, SECOND);
    assert_eq!(client.sent.iter().rev().take(20).map(|sent| sent.path.target.0).max(), Some(1));

    client.run_for(2 * IDLE_AFTER);
    assert_eq!(probes_in(&mut client, 24 * HOUR), 0);
    assert_eq!(client.ask(), ANSWERED);
}

#[test]
fn a_name_waits_for_a_good_targets_key_rather_than_go_to_one_that_resolves_nothing() {
    let mut client = first_start(&[TUNNEL], 2, 3 * SECOND);
    client.world.targets[1].mood = TargetMood::CannotResolve;
    for _ in 0..20 {
        let _ = client.ask();
    }
    client.world.rotate(0, false);
    browse(&mut client, 5 * SECOND, SECOND);
}
