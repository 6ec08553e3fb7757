//! What must hold of everything that the client has sent, whatever the servers have done.

use std::collections::{BTreeMap, BTreeSet};

use super::simulation::{Sent, Simulation};
use super::world::{RELAYS_OWN_KEY, key};
use crate::config::KeyFetch;
use crate::oblivious::machine::{KeySource, Way};

pub(super) fn check(simulation: &Simulation) {
    no_query_causes_a_direct_fetch_while_another_target_has_a_key(simulation);
    a_name_reaches_two_targets_and_is_sent_four_times_at_most(simulation);
    no_key_is_fetched_or_used_against_the_settings(simulation);
}

fn no_query_causes_a_direct_fetch_while_another_target_has_a_key(simulation: &Simulation) {
    for fetch in simulation.fetches.iter().filter(|fetch| fetch.request.way == Way::Direct) {
        assert!(
            !(fetch.follows_query && fetch.had_alternative),
            "a query caused a fetch at {:?}",
            fetch.at
        );
    }
}

fn a_name_reaches_two_targets_and_is_sent_four_times_at_most(simulation: &Simulation) {
    let mut deliveries = BTreeMap::<_, Vec<_>>::new();
    for sent in simulation.sent.iter().filter(|sent| sent.was_delivered) {
        deliveries.entry(sent.name).or_default().push(sent.path.target);
    }
    for (name, targets) in deliveries {
        assert!(
            targets.len() <= 4 && BTreeSet::from_iter(&targets).len() <= 2,
            "name {name}: {targets:?}"
        );
    }
}

fn no_key_is_fetched_or_used_against_the_settings(simulation: &Simulation) {
    let mode = simulation.privacy.key_fetch;
    for fetch in simulation.fetches.iter().filter(|fetch| fetch.request.way == Way::Direct) {
        assert!(mode != KeyFetch::Relay && !simulation.has_proxy, "a forbidden direct fetch");
        let has_tunnel_worked = simulation.fetches.iter().any(|earlier| {
            matches!(earlier.request.way, Way::Tunnel(_))
                && earlier.request.target == fetch.request.target
                && earlier.key.is_some()
                && earlier.ended_at.is_some_and(|ended_at| ended_at < fetch.at)
        });
        assert!(
            !(mode == KeyFetch::Auto && has_tunnel_worked),
            "a direct fetch at {:?}, after a tunnel has worked",
            fetch.at
        );
    }
    let mut checked = Vec::new();
    for sent in &simulation.sent {
        if !checked.contains(&(sent.path.target, &sent.key)) {
            assert!(sent.key.config != key(RELAYS_OWN_KEY), "a name went under the relay's key");
            assert!(
                has_claimed_origin(sent, simulation),
                "name {} went under an unchecked key",
                sent.name
            );
            checked.push((sent.path.target, &sent.key));
        }
    }
}

/// Returns whether the fetches that the key's source stands for really gave that key.
fn has_claimed_origin(sent: &Sent, simulation: &Simulation) -> bool {
    let ways: Vec<_> = simulation
        .fetches
        .iter()
        .filter(|fetch| fetch.at <= sent.at && fetch.request.target == sent.path.target)
        .filter(|fetch| fetch.key.as_ref() == Some(&sent.key.config))
        .map(|fetch| &fetch.request.way)
        .collect();
    let is_confirmed_copy = |way: &&Way| match way {
        Way::Copy(relay) | Way::RenewedCopy(relay, _) => ways.contains(&&Way::Tunnel(*relay)),
        _ => false,
    };
    match sent.key.source {
        KeySource::Relay => ways.iter().any(is_confirmed_copy),
        KeySource::Proxy => ways.iter().filter(|way| ***way == Way::Proxy).count() >= 2,
        KeySource::Direct => ways.contains(&&Way::Direct),
    }
}
