//! What a restarted resolver still knows.

use std::time::Duration;

use odoh_resolver::Settings;
use odoh_testnet::{Denial, Key, Zone, name};
use odoh_wire::Rtype;

use crate::fixture::{Fixture, WILDCARD, sleep_secs};

const SECURE: &str = "NOERROR AD 192.0.2.1";

/// Creates a fixture with the signed `a.example`, which has a near and a far server, and the
/// unsigned `b.example`, which has no glue.
fn fixture() -> Fixture {
    let fixture = Fixture::signed(Denial::Nsec, "one A 192.0.2.1\ntwo A 192.0.2.1");
    fixture.net.delay(fixture.net.add_server("a.example"), Duration::from_millis(150));
    let server = fixture.net.host(Zone::new("b.example", WILDCARD));
    fixture.net.edit("a.example", |zone| zone.add(&format!("dns A {server}")));
    fixture.net.edit("example", |zone| zone.add("b NS dns.a"));
    fixture
}

/// Warms the resolver, saves it, and restores that into a new one after `downtime` seconds.
async fn restart(fixture: &mut Fixture, downtime: u64, change: impl FnOnce(&mut Settings)) {
    for asked in ["one.a.example", "one.b.example", "a.example SOA", "a.example NS"] {
        fixture.ask(asked).await;
    }
    let mut saved = Vec::new();
    fixture.resolver.save(&mut saved).unwrap();
    sleep_secs(downtime).await;
    fixture.restart(change);
    fixture.resolver.restore(&mut &saved[..], Duration::from_secs(downtime)).unwrap();
    fixture.net.take_sent();
}

fn take_key_fetches(fixture: &Fixture) -> usize {
    fixture.net.take_sent().iter().filter(|sent| sent.question.rtype == Rtype::DNSKEY).count()
}

#[tokio::test(start_paused = true)]
async fn a_new_name_in_a_known_zone_takes_one_query_to_the_nearest_server() {
    for _ in 0..10 {
        let mut fixture = fixture();
        restart(&mut fixture, 10, |_| {}).await;
        assert_eq!(fixture.ask_timed("two.a.example").await, (SECURE.into(), 0));
        assert_eq!(fixture.ask("two.b.example").await, "NOERROR 192.0.2.1");
        assert_eq!(fixture.net.take_sent().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_prolongs_neither_a_delegation_nor_a_signature() {
    for (downtime, keys) in [(90, 0), (100, 1)] {
        let mut fixture = fixture();
        fixture.net.edit("a.example", |zone| zone.validity = (-3_600, 100));
        restart(&mut fixture, downtime, |_| {}).await;
        assert_eq!(fixture.ask("two.a.example").await, SECURE);
        assert_eq!(take_key_fetches(&fixture), keys);
    }
    let mut fixture = fixture();
    // Turn validation off, as it would notice the revoked delegation before the TTL ends.
    restart(&mut fixture, 200, |settings| settings.trust_anchors.clear()).await;
    fixture.net.edit("example", |zone| zone.remove("b.example NS"));
    assert_eq!(fixture.ask("two.b.example").await, "NOERROR 192.0.2.1");
    sleep_secs(100).await;
    assert_eq!(fixture.ask("three.b.example").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn saved_keys_are_dropped_if_the_trust_anchor_has_changed() {
    let mut fixture = fixture();
    let other_anchor = vec![Key::generate().ds(&name("."))];
    restart(&mut fixture, 10, |settings| settings.trust_anchors = other_anchor).await;
    for asked in ["two.a.example", "two.b.example"] {
        assert_eq!(fixture.ask(asked).await, "SERVFAIL EDE 9");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restored_trust_anchor_is_still_refreshed() {
    let mut fixture = fixture();
    restart(&mut fixture, 10, |_| {}).await;
    let resolver = fixture.resolver.clone();
    tokio::spawn(async move { resolver.follow_anchors(drop).await });
    sleep_secs(4_500).await;
    assert_eq!(take_key_fetches(&fixture), 1);
}
