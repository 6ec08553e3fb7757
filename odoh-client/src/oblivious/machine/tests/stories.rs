//! One story for each rule: something happens, time passes, and we look at what was sent.

use std::time::Duration;

use odoh_wire::Rcode;

use super::invariants;
use super::simulation::Simulation;
use super::world::{RelayMood, TargetMood, World, key};
use crate::config::{KeyFetch, Privacy, Selection};
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::machine::{KeySource, Way};

pub(super) const ANSWERED: Result<Rcode, AttemptError> = Ok(Rcode::NOERROR);
pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MINUTE: Duration = Duration::from_secs(60);
pub(super) const HOUR: Duration = Duration::from_secs(3_600);
pub(super) const PLAIN: bool = false;
pub(super) const TUNNEL: bool = true;

/// Starts a client that tries the targets in order, and lets it get its keys.
fn start(world: World) -> Simulation {
    start_with(world, Privacy { selection: Selection::InOrder, ..Privacy::default() }, false)
}

pub(super) fn start_with(world: World, privacy: Privacy, has_proxy: bool) -> Simulation {
    let mut client = Simulation::start(world, privacy, has_proxy, 1);
    client.run_for(3 * SECOND);
    client
}

/// Asks for a name every `pause` for `time`, and expects every one to be answered.
pub(super) fn browse(client: &mut Simulation, time: Duration, pause: Duration) {
    for _ in 0..time.as_millis() / pause.as_millis() {
        assert_eq!(client.ask(), ANSWERED, "at {:?}", client.elapsed());
        client.run_for(pause);
    }
    invariants::check(client);
}

fn last_key_source(client: &Simulation) -> KeySource {
    client.sent.last().unwrap().key.source
}

#[test]
fn direct_fetches_are_six_hours_apart_whatever_max_age_and_restarts() {
    let mut world = World::new(&[PLAIN, PLAIN], 3);
    world.targets.iter_mut().for_each(|target| target.max_age = Duration::ZERO);
    let mut client = start(world);
    for _ in 0..12 {
        browse(&mut client, 4 * HOUR, 5 * MINUTE);
        client.restart();
    }
    for target in 0..3 {
        let visits = client.direct_visits(target);
        assert!(visits[0] < client.sent[0].at, "the first fetch comes ahead of need");
        assert!(
            visits.len() >= 4 && visits.windows(2).all(|two| two[1] - two[0] >= 6 * HOUR),
            "{visits:?}"
        );
    }
}

#[test]
fn a_rejected_name_goes_elsewhere_and_brings_no_visit() {
    let mut client = start(World::new(&[PLAIN, PLAIN], 3));
    client.world.targets[0].mood = TargetMood::RejectsNames;
    assert_eq!(client.ask(), ANSWERED);
    client.run_for(2 * HOUR);
    assert_eq!(client.deliveries(0), [0, 1]);
    assert_eq!(client.direct_visits(0).len(), 1);
}

#[test]
fn after_a_key_change_the_fetch_and_the_first_name_each_wait_a_random_time() {
    let mut delays = Vec::new();
    for seed in 0..5 {
        let privacy = Privacy { selection: Selection::InOrder, ..Privacy::default() };
        let mut client = Simulation::start(World::new(&[PLAIN], 2), privacy, false, seed);
        client.run_for(MINUTE);
        client.world.rotate(0, false);
        let changed = client.elapsed();
        browse(&mut client, 75 * MINUTE, 10 * SECOND);
        let [_, fetched] = client.direct_visits(0)[..] else { panic!("expected one more visit") };
        let new_key = key(client.world.published_key(0));
        let first_use = client.sent.iter().find(|sent| sent.key.config == new_key).unwrap().at;
        assert!(fetched >= changed + MINUTE && first_use >= fetched + MINUTE);
        delays.push(fetched - changed);
    }
    delays.dedup();
    assert_eq!(delays.len(), 5);
}

#[test]
fn only_when_no_target_has_a_key_is_it_fetched_at_once() {
    let mut client = start(World::new(&[PLAIN], 1));
    client.world.rotate(0, false);
    assert_eq!(client.ask(), ANSWERED);
    assert_eq!((client.deliveries(0), client.direct_visits(0).len()), (vec![0, 0], 2));
}

#[test]
fn waking_up_is_not_the_moment_of_an_overdue_fetch() {
    let mut client = start(World::new(&[PLAIN], 2));
    client.sleep(24 * HOUR);
    browse(&mut client, 50 * SECOND, SECOND);
    assert_eq!(client.direct_visits(0).len(), 1);
    client.run_for(HOUR);
    assert_eq!(client.direct_visits(0).len(), 2);
}

#[test]
fn a_relay_that_fakes_rejections_causes_no_fetch() {
    let mut client = start(World::new(&[PLAIN, PLAIN], 2));
    client.world.relays[0].mood = RelayMood::FakesRejections;
    browse(&mut client, 2 * HOUR, MINUTE);
    assert_eq!([client.direct_visits(0).len(), client.direct_visits(1).len()], [1, 1]);
}

#[test]
fn a_relay_that_rejects_every_targets_key_at_once_causes_no_fetch() {
    let mut world = World::new(&[PLAIN, PLAIN], 2);
    world.relays[1].round_trip *= 4;
    let mut client = start_with(world, Privacy::default(), false);
    browse(&mut client, 2 * HOUR, MINUTE);
    client.world.relays[0].mood = RelayMood::FakesRejections;
    for _ in 0..20 {
        client.submit();
    }
    client.run_for(MINUTE);
    assert!(client.outcomes.iter().all(|outcome| *outcome == Some(ANSWERED)));
    assert_eq!([client.direct_visits(0).len(), client.direct_visits(1).len()], [1, 1]);
}

#[test]
fn a_name_outlives_a_fake_rejection_while_the_other_target_is_down() {
    let mut world = World::new(&[PLAIN, PLAIN], 2);
    world.targets[1].mood = TargetMood::Overloaded;
    let mut client = start(world);
    client.run_for(MINUTE);
    client.world.relays[0].mood = RelayMood::FakesRejections;
    assert_eq!(client.ask(), ANSWERED);
    assert_eq!(client.direct_visits(0).len(), 1);
}

#[test]
fn a_name_outlives_a_fake_rejection_while_the_other_target_rests() {
    let mut client = start(World::new(&[PLAIN, PLAIN], 2));
    client.run_for(MINUTE);
    client.world.rotate(1, false);
    client.restart();
    client.run_for(SECOND);
    // After this restart the second target has no key, and no path to it has failed.
    client.restart();
    client.run_for(SECOND);
    client.world.relays[0].mood = RelayMood::FakesRejections;
    assert_eq!(client.ask(), ANSWERED);
    assert_eq!([client.direct_visits(0).len(), client.direct_visits(1).len()], [1, 1]);
}

#[test]
fn a_target_that_rejects_a_name_is_not_visited_while_a_resting_one_will_do() {
    let mut client = start(World::new(&[PLAIN], 2));
    client.run_for(2 * HOUR);
    client.world.rotate(1, false);
    client.restart();
    client.run_for(SECOND);
    client.world.targets[0].mood = TargetMood::RejectsNames;
    assert_eq!(client.ask(), ANSWERED);
    assert_eq!([client.direct_visits(0).len(), client.direct_visits(1).len()], [1, 2]);
}

#[test]
fn a_target_that_fails_every_direct_fetch_is_seldom_visited() {
    let mut world = World::new(&[PLAIN], 1);
    world.targets[0].mood = TargetMood::Silent;
    let mut client = start(world);
    client.run_for(10 * HOUR);
    let while_idle = client.direct_visits(0).len();
    for _ in 0..600 {
        client.submit();
        client.run_for(SECOND);
    }
    assert!(while_idle <= 40 && client.direct_visits(0).len() - while_idle <= 15);
}

#[test]
fn a_relay_that_only_claims_a_tunnel_takes_no_key_away() {
    for has_proxy in [false, true] {
        let mut client = start_with(World::new(&[PLAIN, PLAIN], 2), Privacy::default(), has_proxy);
        client.world.relays[0].mood = RelayMood::ClaimsTunnel;
        browse(&mut client, 24 * HOUR, 10 * MINUTE);
        client.restart();
        assert_eq!(client.ask(), ANSWERED);
    }
}

#[test]
fn a_key_change_behind_a_relay_that_hides_rejections_heals() {
    let mut world = World::new(&[PLAIN], 1);
    world.relays[0].mood = RelayMood::HidesRejections;
    let mut client = start(world);
    client.world.rotate(0, false);
    assert_eq!(client.ask(), ANSWERED);
}

#[test]
fn a_client_follows_the_first_key_of_its_relays_copy() {
    let mut client = start(World::new(&[TUNNEL], 1));
    client.world.rotate(0, true);
    client.world.drop_copy(0, 0);
    browse(&mut client, 3 * SECOND, SECOND);
    let new_key = key(client.world.published_key(0));
    let uses_new_key: Vec<_> = client.sent.iter().map(|sent| sent.key.config == new_key).collect();
    assert_eq!(uses_new_key, [false, true, true]);
}

#[test]
fn with_a_relay_that_does_not_say_the_copy_is_read_every_few_minutes() {
    let mut world = World::new(&[TUNNEL], 1);
    world.relays[0].mood = RelayMood::OmitsFirstKey;
    let mut client = start(world);
    client.world.rotate(0, true);
    client.world.drop_copy(0, 0);
    browse(&mut client, 6 * MINUTE, 10 * SECOND);
    assert_eq!(client.sent.last().unwrap().key.config, key(client.world.published_key(0)));
}

#[test]
fn a_target_that_resolves_nothing_rests_until_it_does() {
    let mut client = start(World::new(&[TUNNEL], 2));
    client.world.targets[0].mood = TargetMood::CannotResolve;
    for _ in 0..3 {
        assert_eq!(client.ask(), Ok(Rcode::SERVFAIL));
    }
    client.run_for(SECOND);
    browse(&mut client, HOUR, MINUTE);
    client.world.targets[0].mood = TargetMood::Honest;
    browse(&mut client, MINUTE, SECOND);
    assert_eq!(client.sent.last().unwrap().path.target.0, 0);
}

#[test]
fn a_broken_zone_does_not_rest_a_target() {
    let mut client = start(World::new(&[TUNNEL], 2));
    client.world.targets[0].mood = TargetMood::Answers(Rcode::SERVFAIL);
    for name in 0..20 {
        assert_eq!((client.ask(), client.deliveries(name)), (Ok(Rcode::SERVFAIL), vec![0]));
    }
}

#[test]
fn a_key_that_only_one_party_vouches_for_is_never_used() {
    for (relay, target) in [
        (RelayMood::SubstitutesKey, TargetMood::Honest),
        (RelayMood::Honest, TargetMood::UniqueKeys),
    ] {
        let mut world = World::new(&[TUNNEL], 1);
        world.relays[0].mood = relay;
        world.targets[0].mood = target;
        let mut client = start(world);
        assert_eq!(client.ask(), Err(KeyError::Disputed.into()));
        assert!(client.sent.is_empty() && client.direct_visits(0).is_empty());
    }
}

#[test]
fn a_target_cannot_force_a_direct_fetch_by_failing_the_tunnel() {
    let mut world = World::new(&[PLAIN, TUNNEL], 2);
    world.targets[0].mood = TargetMood::ForcesDirectFetch;
    let mut client = start(world);
    browse(&mut client, 13 * HOUR, 10 * MINUTE);
    assert!(client.fetches.iter().all(|fetch| fetch.request.way != Way::Direct));
}

#[test]
fn a_direct_key_is_dropped_for_good_once_a_tunnel_works() {
    let mut world = World::new(&[PLAIN, TUNNEL], 1);
    world.relays[1].mood = RelayMood::Down;
    let mut client = start(world);
    assert_eq!((client.ask(), last_key_source(&client)), (ANSWERED, KeySource::Direct));
    client.world.relays[1].mood = RelayMood::Honest;
    client.run_for(35 * SECOND);
    assert_eq!((client.ask(), last_key_source(&client)), (ANSWERED, KeySource::Relay));

    // Neither blocking that relay, nor a restart, brings the address out again.
    client.world.relays[1].mood = RelayMood::Down;
    client.run_for(2 * HOUR);
    client.restart();
    assert!(client.ask().is_err());
    assert_eq!(client.direct_visits(0).len(), 1);
}

#[test]
fn a_claimed_tunnel_does_not_stop_key_fetches() {
    let mut client = start(World::new(&[PLAIN], 1));
    client.world.targets[0].mood = TargetMood::ClaimsTunnel;
    browse(&mut client, MINUTE, SECOND);
    client.world.rotate(0, false);
    client.restart();
    assert_eq!(client.ask(), ANSWERED);
}

#[test]
fn with_a_proxy_two_fetches_must_agree_and_none_is_direct() {
    let mut world = World::new(&[PLAIN], 2);
    world.targets[0].mood = TargetMood::UniqueKeys;
    let mut client = start_with(world, Privacy::default(), true);
    browse(&mut client, 2 * HOUR, MINUTE);
    assert!(
        client
            .sent
            .iter()
            .all(|sent| sent.path.target.0 == 1 && sent.key.source == KeySource::Proxy)
    );
    client.world.is_proxy_up = false;
    client.run_for(2 * HOUR);
    assert!(client.ask().is_err());
    invariants::check(&client);
}

#[test]
fn without_a_tunnel_or_a_proxy_the_strict_setting_sends_nothing() {
    let privacy = Privacy { key_fetch: KeyFetch::Relay, ..Privacy::default() };
    let mut client = start_with(World::new(&[PLAIN], 1), privacy, false);
    assert_eq!(client.ask(), Err(KeyError::NoTunnel.into()));
    assert!(client.sent.is_empty() && client.direct_visits(0).is_empty());
}

#[test]
fn a_name_that_fails_everywhere_is_not_spread() {
    for mood in [TargetMood::Silent, TargetMood::Overloaded, TargetMood::RejectsNames] {
        let mut client = start(World::new(&[TUNNEL, TUNNEL, TUNNEL], 4));
        client.world.targets.iter_mut().for_each(|target| target.mood = mood);
        assert!(client.ask().is_err());
        assert!(client.deliveries(0).len() >= 2, "{mood:?}");
        invariants::check(&client);
    }
}

#[test]
fn a_refusal_goes_to_a_second_target_and_servfail_does_not() {
    for (rcode, outcome, targets) in
        [(Rcode::REFUSED, Rcode::NOERROR, vec![0, 1]), (Rcode::SERVFAIL, Rcode::SERVFAIL, vec![0])]
    {
        let mut client = start(World::new(&[TUNNEL], 2));
        client.world.targets[0].mood = TargetMood::Answers(rcode);
        assert_eq!((client.ask(), client.deliveries(0)), (Ok(outcome), targets));
    }
}

#[test]
fn two_targets_that_refuse_every_name_do_not_hide_a_third_that_has_recovered() {
    let mut client = start(World::new(&[TUNNEL], 3));
    client
        .world
        .targets
        .iter_mut()
        .for_each(|target| target.mood = TargetMood::Answers(Rcode::REFUSED));
    for _ in 0..10 {
        assert_eq!(client.ask(), Ok(Rcode::REFUSED));
    }
    client.world.targets[2].mood = TargetMood::Honest;
    let _ = client.ask();
    browse(&mut client, MINUTE, SECOND);
}

#[test]
fn targets_share_the_names_evenly_and_the_nearer_relay_carries_them() {
    let mut world = World::new(&[TUNNEL, TUNNEL], 3);
    world.relays[0].round_trip *= 4;
    let mut client = start_with(world, Privacy::default(), false);
    browse(&mut client, 600 * SECOND, SECOND);
    for target in 0..3 {
        let share = client.sent.iter().filter(|sent| sent.path.target.0 == target).count();
        assert!((150..250).contains(&share), "{share}");
    }
    assert!(client.sent.iter().filter(|sent| sent.path.relay.0 == 0).count() <= 6);
}

#[test]
fn no_name_is_lost_while_relays_and_targets_fail_in_turn() {
    for has_tunnel in [PLAIN, TUNNEL] {
        let mut client = start_with(World::new(&[has_tunnel; 2], 2), Privacy::default(), false);
        for (relay, target) in
            [(RelayMood::Silent, TargetMood::Silent), (RelayMood::Down, TargetMood::Overloaded)]
        {
            for failing in [0, 1] {
                client.world.relays[failing].mood = relay;
                client.world.targets[failing].mood = target;
                browse(&mut client, 20 * SECOND, SECOND / 4);
                client.world.relays[failing].mood = RelayMood::Honest;
                client.world.targets[failing].mood = TargetMood::Honest;
                browse(&mut client, MINUTE, SECOND);
            }
        }
    }
}
