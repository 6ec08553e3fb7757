//! Iterative resolution: referrals, QNAME minimisation, aliases and stub zones.

use std::sync::{Arc, Mutex};

use odoh_resolver::{Options, Protocol, Resolver, StubZone};
use odoh_testnet::{Denial, Zone, name, question};
use odoh_wire::{Flags, Message};

use crate::fixture::{Fixture, WWW, lines, sleep_secs};

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_until_asked_and_each_zone_sees_one_more_label() {
    let fixture = Fixture::unsigned("www.deep A 192.0.2.1");
    let resolver = fixture.resolver.clone();
    tokio::spawn(async move { resolver.follow_anchors(drop).await });
    sleep_secs(86_400).await;
    assert!(fixture.net.take_sent().is_empty());

    assert_eq!(fixture.ask("www.deep.a.example MX").await, "NOERROR");
    let sent = fixture.net.take_sent();
    let asked: Vec<_> =
        sent.iter().map(|s| format!("{} {}", s.question.name, s.question.rtype)).collect();
    let iteration = ["example. A", "a.example. A", "deep.a.example. A", "www.deep.a.example. MX"];
    assert_eq!(asked, [&iteration[..], &[". DNSKEY", "example. DNSKEY", ". NS"]].concat());
    for query in sent.into_iter().map(|sent| sent.query) {
        let edns = query.edns.unwrap();
        assert_eq!((query.flags, edns.udp_size, edns.dnssec_ok), (Flags::CD, 1232, true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_name_takes_ten_minimised_queries_at_most() {
    let fixture = Fixture::unsigned("* A 192.0.2.1");
    assert_eq!(fixture.ask(&("x.".repeat(100) + "a.example")).await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.take_questions_to(fixture.server()).len(), 8);
}

#[tokio::test(start_paused = true)]
async fn a_glueless_server_is_looked_up_even_behind_an_alias() {
    let fixture = Fixture::with([]);
    let address = fixture.net.host(Zone::new("a.example", WWW));
    fixture.net.add(Zone::new("host.example", &format!("dns CNAME real\nreal A {address}")));
    fixture.net.edit("example", |zone| zone.add("a NS dns.host"));
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1");
}

#[tokio::test(start_paused = true)]
async fn aliases_are_followed_across_zones_and_ad_needs_every_link() {
    let fixture = Fixture::with([
        Zone::new(
            "a.example",
            "in CNAME www.b.example.\nout CNAME www.c.example.\nold DNAME b.example.",
        )
        .signed(Denial::Nsec),
        Zone::new("b.example", WWW).signed(Denial::NSEC3),
        Zone::new("c.example", WWW),
    ]);
    assert_eq!(fixture.ask("in.a.example").await, "NOERROR AD www.b.example. 192.0.2.1");
    assert_eq!(fixture.ask("out.a.example").await, "NOERROR www.c.example. 192.0.2.1");
    assert_eq!(fixture.ask("in.a.example CNAME").await, "NOERROR AD www.b.example.");
    assert_eq!(
        fixture.ask("www.old.a.example").await,
        "NOERROR AD b.example. www.b.example. 192.0.2.1"
    );
    assert_eq!(fixture.ask("no.old.a.example").await, "NXDOMAIN AD b.example. no.b.example.");
}

#[tokio::test(start_paused = true)]
async fn a_dname_that_makes_a_name_too_long_gives_yxdomain() {
    let long = format!("{0}.{0}.{0}.example.", "x".repeat(60));
    let fixture = Fixture::signed(Denial::Nsec, &format!("d DNAME {long}"));
    let asked = format!("{}.y.d.a.example", "y".repeat(63));
    assert_eq!(fixture.ask(&asked).await, format!("YXDOMAIN AD {long}"));
}

#[tokio::test(start_paused = true)]
async fn eleven_aliases_are_followed_but_not_twelve_nor_a_loop() {
    let chain = lines(12, |n| format!("c{n} CNAME c{}", n + 1));
    let fixture = Fixture::unsigned(&(chain + "c12 A 192.0.2.1\nloop CNAME pool\npool CNAME loop"));
    assert!(fixture.ask("c1.a.example").await.ends_with("c12.a.example. 192.0.2.1"));
    assert_eq!(fixture.ask("c0.a.example").await, "SERVFAIL EDE 0");
    assert_eq!(fixture.ask("loop.a.example").await, "SERVFAIL EDE 0");
}

#[tokio::test(start_paused = true)]
async fn a_large_answer_comes_over_tcp() {
    let fixture =
        Fixture::signed(Denial::Nsec, &lines(20, |n| format!("big TXT {n}{}", "x".repeat(200))));
    assert_eq!(fixture.ask("big.a.example TXT").await.split(' ').count(), 2 + 20);
    assert_eq!(
        fixture.net.take_sent().iter().filter(|sent| sent.protocol == Protocol::Tcp).count(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn unknown_types_pass_unchanged_and_any_gets_one_rrset() {
    let fixture =
        Fixture::signed(Denial::Nsec, "www A 192.0.2.1\nwww TXT hi\nwww TYPE65280 \\# 3 c00c41");
    assert_eq!(fixture.ask("www.a.example TYPE65280").await, "NOERROR AD \\# 3 c0 0c 41");
    assert_eq!(fixture.ask("www.a.example ANY").await, "NOERROR AD 192.0.2.1");
}

#[tokio::test(start_paused = true)]
async fn a_stub_zone_is_asked_directly_and_no_denial_from_above_hides_it() {
    let mut fixture = Fixture::with([]);
    let servers = vec![(fixture.net.host(Zone::new("lan.corp", WWW)), 53).into()];
    fixture.restart(|settings| {
        settings.stub_zones = vec![StubZone { name: name("lan.corp"), servers }];
        settings.insecure_zones = vec![name("lan.corp")];
    });
    assert_eq!(fixture.ask("other.corp").await, "NXDOMAIN AD");
    fixture.net.take_sent();
    assert_eq!(fixture.ask("www.lan.corp").await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.net.take_sent().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_parent_of_a_ds_record_is_found_when_the_grandparent_serves_the_child() {
    let mut fixture = Fixture::with([]);
    for apex in ["a.example", "b.a.example"] {
        fixture.net.add(Zone::new(apex, WWW).signed(Denial::Nsec));
    }
    fixture.net.serve_from("b.a.example", fixture.net.server_of("example"));
    // Like older servers, this one answers from the deepest zone that it hosts.
    let from_child = fixture.net.honest_reply("b.a.example", "b.a.example DS");
    fixture.net.tamper(fixture.net.server_of("example"), move |sent, reply| {
        let is_ds_query = sent.question == question("b.a.example DS");
        Some(if is_ds_query { Message { id: reply.id, ..from_child.clone() } } else { reply })
    });
    fixture.restart(|settings| settings.qname_minimisation = false);
    assert!(fixture.ask("b.a.example DS").await.starts_with("NOERROR AD "));
}

#[tokio::test(start_paused = true)]
async fn a_trace_shows_the_link_that_broke() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    fixture.net.edit("a.example", |zone| zone.validity = (-200_000, -100_000));
    let lines = Arc::new(Mutex::new(Vec::new()));
    let seen = lines.clone();
    let observer = move |event| seen.lock().unwrap().push(format!("{event}"));
    let resolver = Resolver::traced(
        &fixture.net.settings(),
        fixture.net.clone(),
        fixture.net.clone(),
        observer,
    );
    resolver.resolve(&question("www.a.example"), Options::default()).await;
    let trace = lines.lock().unwrap().join("\n");
    for expected in [
        "zone     a.example. is served by ns.a.example.",
        "ask    198.18.0.3:53 for www.a.example. A: NOERROR, 0.0 ms",
        "trust    example. is secure",
        "trust    a.example. BREAKS THE CHAIN: a signature has expired",
    ] {
        assert!(trace.contains(expected), "{expected} is not in\n{trace}");
    }
}
