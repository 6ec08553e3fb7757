//! Hostile zones that try to poison the cache, or to reach a forbidden address.

use std::time::Duration;

use futures_util::future::join_all;
use odoh_testnet::{Zone, name, records};
use odoh_wire::{Class, Rcode, Record};

use crate::fixture::{Fixture, WWW, sleep_secs};

/// Creates a fixture with the attacker's zone `a.example` and the victim's zone `bank.example`.
pub(crate) fn with_victim_zone(attacker_records: &str) -> Fixture {
    Fixture::with([Zone::new("a.example", attacker_records), Zone::new("bank.example", WWW)])
}

#[tokio::test(start_paused = true)]
async fn a_hundred_identical_questions_cause_one_query_whichever_server_each_picks() {
    let fixture = Fixture::unsigned(WWW);
    let servers = [
        fixture.server(),
        fixture.net.add_server("a.example"),
        fixture.net.add_server("a.example"),
    ];
    servers.into_iter().for_each(|server| fixture.net.delay(server, Duration::from_millis(20)));
    let answers = join_all((0..100).map(|_| fixture.ask("www.a.example"))).await;
    assert_eq!(answers, ["NOERROR 192.0.2.1"; 100]);
    assert_eq!(
        fixture.net.take_sent().iter().filter(|sent| servers.contains(&sent.server)).count(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn records_from_outside_the_zone_or_of_another_class_are_dropped() {
    let fixture = with_victim_zone("www CNAME www.bank.example.");
    fixture.tamper_with("www.a.example", |reply| {
        let planted = records(
            "www.bank.example. A 203.0.113.66\nbank.example. NS ns.a.example.\nexample. DNAME evil.",
        );
        reply.answer.extend(planted.clone());
        let chaos = Record { class: Class(3), ..records("www.a.example. A 203.0.113.66").remove(0) };
reply.answer.push(chaos);
reply.authority = planted.clone();
reply.additional = planted;
    });
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR www.bank.example. 192.0.2.1");
    assert_eq!(fixture.ask("www.bank.example").await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.take_questions_to(fixture.server()), ["www.a.example. A"]);
}

#[tokio::test(start_paused = true)]
async fn a_referral_must_lead_towards_the_name_and_brings_no_foreign_glue() {
    let fixture = with_victim_zone("sub NS ns.bank.example.");
    let attacker_server = "198.18.9.9".parse().unwrap();
    fixture.tamper_with("sub.a.example", |reply| {
        reply.additional = records("ns.bank.example. A 198.18.9.9")
    });
    fixture.ask("www.sub.a.example").await;
    fixture.tamper_with("x.a.example", |reply| {
        reply.rcode = Rcode::NOERROR;
        reply.flags = odoh_wire::Flags::QR;
        reply.authority = records("y.a.example. NS ns.y.a.example.");
        reply.additional = records("ns.y.a.example. A 198.18.9.9");
    });
    assert_eq!(fixture.ask("x.a.example").await, "SERVFAIL EDE 22");
    assert!(fixture.take_questions_to(attacker_server).is_empty());
}

#[tokio::test(start_paused = true)]
async fn ns_records_beside_an_answer_redirect_nothing() {
    let fixture =
        Fixture::unsigned(&format!("{WWW}\nd DNAME {0}.{0}.{0}.example.", "x".repeat(63)));
    fixture.net.tamper(fixture.server(), |_, mut reply| {
        reply.authority.extend(records("a.example. NS evil.a.example."));
        reply.additional.extend(records("evil.a.example. A 198.18.9.9"));
        Some(reply)
    });
    let too_long = format!("{}.d.a.example", "y".repeat(63));
    for (asked, code) in
        [("www.a.example", "NOERROR"), ("www.a.example MX", "NOERROR"), (&too_long, "YXDOMAIN")]
    {
        assert!(fixture.ask(asked).await.starts_with(code));
    }
    assert_eq!(fixture.ask("evil.a.example").await, "NXDOMAIN");
    assert!(fixture.take_questions_to("198.18.9.9".parse().unwrap()).is_empty());
}

#[tokio::test(start_paused = true)]
async fn yxdomain_needs_a_dname() {
    let fixture = Fixture::unsigned(WWW);
    fixture.tamper_with("www.a.example", |reply| reply.rcode = Rcode::YXDOMAIN);
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
}

#[tokio::test(start_paused = true)]
async fn a_revoked_zone_and_its_children_end_with_the_parents_ttl() {
    let mut fixture =
        Fixture::with([Zone::new("a.example", ""), Zone::new("sub.a.example", "* 1 A 192.0.2.1")]);
    // Turn validation off, as it would notice the revoked delegation before the TTL ends.
    fixture.restart(|settings| settings.trust_anchors.clear());
    fixture.net.edit("a.example", |zone| {
        zone.add("@ 86400 NS ns\nsub 86400 NS ns.sub\nns.sub 86400 A 198.18.0.4")
    });
    fixture.ask("a.example NS").await;
    fixture
        .net
        .edit("example", |zone| ["a.example NS", "ns.a.example A"].map(|which| zone.remove(which)));
    for _ in 0..5 {
        sleep_secs(700).await;
        fixture.ask("a.example NS").await;
        assert_eq!(fixture.ask("www.sub.a.example").await, "NOERROR 192.0.2.1");
    }
    sleep_secs(101).await;
    assert_eq!(fixture.ask("www.sub.a.example").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn no_query_goes_to_an_address_that_the_policy_forbids() {
    let v4 = ["127.0.0.1", "0.0.0.0", "10.0.0.1", "169.254.0.1", "224.0.0.1", "255.255.255.255"];
    let v6 =
        ["::1", "::", "::ffff:127.0.0.1", "64:ff9b::10.0.0.1", "fe80::1", "fd00::1", "ff02::1"];
    for (rtype, address) in v4.map(|a| ("A", a)).into_iter().chain(v6.map(|a| ("AAAA", a))) {
        let mut fixture = Fixture::unsigned(&format!(
            "sub NS ns.sub\nns.sub {rtype} {address}\nsub NS far\nfar {rtype} {address}"
        ));
        let stub = odoh_resolver::StubZone {
            name: name("a.example"),
            servers: vec![(fixture.server(), 53).into()],
        };
        fixture.restart(|settings| {
            settings.stub_zones = vec![stub];
            settings.addresses.private = false;
        });
        assert_eq!(fixture.ask("www.sub.a.example").await, "SERVFAIL EDE 22");
        assert!(
            fixture.net.take_sent().iter().all(|sent| sent.server == fixture.server()),
            "{address}"
        );
    }
}
