//! How long a question waits, on the simulated clock: server selection, and what runs in parallel.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_testnet::{Denial, Zone, question};
use odoh_wire::{Rcode, Rtype};

use crate::fixture::{FOUND, Fixture, WILDCARD, WWW, empty_reply, lines, sleep_secs};

/// The round trips to a zone's three servers, in milliseconds.
const DISTANCES: [u64; 3] = [10, 40, 150];

/// Gives `zone` servers at each of the [`DISTANCES`], and returns them.
fn spread_servers(fixture: &Fixture, zone: &str) -> [IpAddr; 3] {
    let net = &fixture.net;
    let servers = [net.server_of(zone), net.add_server(zone), net.add_server(zone)];
    for (server, millis) in servers.into_iter().zip(DISTANCES) {
        net.delay(server, Duration::from_millis(millis));
    }
    servers
}

/// Asks for `count` new names in `zone`, and returns the milliseconds that each took.
async fn times(fixture: &Fixture, zone: &str, count: usize) -> Vec<u128> {
    let mut times = Vec::new();
    for _ in 0..count {
        let (answer, millis) =
            fixture.ask_timed(&format!("n{}.{zone}", rand::random::<u64>())).await;
        assert_eq!(answer, FOUND);
        times.push(millis);
    }
    times
}

/// Creates a fixture that has measured the three servers of the unsigned `a.example`.
async fn with_known_servers() -> (Fixture, [IpAddr; 3]) {
    let fixture = Fixture::unsigned(WILDCARD);
    let servers = spread_servers(&fixture, "a.example");
    times(&fixture, "a.example", 6).await;
    sleep_secs(1).await;
    fixture.net.take_sent();
    (fixture, servers)
}

#[tokio::test(start_paused = true)]
async fn a_known_zone_is_asked_at_its_nearest_server_with_few_packets_to_spare() {
    for _ in 0..10 {
        let (fixture, _) = with_known_servers().await;
        assert_eq!(times(&fixture, "a.example", 80).await, [10; 80]);
        assert!(fixture.net.take_sent().len() <= 80 + 80 / 8);
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_question_to_a_zone_waits_for_neither_a_far_nor_a_dead_server() {
    for _ in 0..20 {
        let fixture = Fixture::unsigned(WILDCARD);
        let [_, middle, _] = spread_servers(&fixture, "a.example");
        fixture.net.silence(middle);
        // All three share their first query, and none may be left behind when another moves on.
        let questions = [0; 3].map(|_| fixture.ask_timed("www.a.example"));
        for (answer, millis) in join_all(questions).await {
            assert_eq!(answer, FOUND);
            assert!(millis <= 2 * 25 + 10, "{millis}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_question_sends_two_queries_at_most_in_search_of_nearer_servers() {
    let fixture = Fixture::unsigned(WWW);
    let mut servers = vec![fixture.server()];
    servers.extend((0..12).map(|_| fixture.net.add_server("a.example")));
    servers.iter().for_each(|server| fixture.net.delay(*server, Duration::from_millis(300)));
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
    let sent = fixture.net.take_sent();
    assert_eq!(sent.iter().filter(|sent| servers.contains(&sent.server)).count(), 1 + 2);
}

#[tokio::test(start_paused = true)]
async fn a_second_server_is_asked_when_the_first_is_late_and_the_first_is_used_again_once_up() {
    let (fixture, [near, ..]) = with_known_servers().await;
    fixture.net.silence(near);
    let during_outage = times(&fixture, "a.example", 10).await;
    assert_eq!((during_outage[0], during_outage[9]), (25 + 40, 40));
    fixture.net.restore(near);
    sleep_secs(10).await;
    assert_eq!(times(&fixture, "a.example", 3).await, [10; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_was_slow_once_is_measured_again() {
    let fixture = Fixture::unsigned(WILDCARD);
    let [near, ..] = spread_servers(&fixture, "a.example");
    fixture.net.delay(near, Duration::from_millis(200));
    times(&fixture, "a.example", 7).await;
    fixture.net.delay(near, Duration::from_millis(10));
    assert_eq!(times(&fixture, "a.example", 100).await.last(), Some(&10));
}

/// Adds the zone `b.example` with a wildcard, and delegates it to `servers`.
fn add_zone_at(fixture: &Fixture, servers: &[IpAddr]) {
    fixture.net.host(Zone::new("b.example", WILDCARD));
    servers.iter().for_each(|server| fixture.net.serve_from("b.example", *server));
    let delegation = lines(servers.len(), |n| format!("b NS n{n}.b\nn{n}.b A {}", servers[n]));
    fixture.net.edit("example", |zone| zone.add(&delegation));
}

#[tokio::test(start_paused = true)]
async fn a_new_zone_on_known_addresses_is_asked_at_the_nearest_at_once() {
    let (fixture, servers) = with_known_servers().await;
    add_zone_at(&fixture, &servers);
    assert_eq!(times(&fixture, "b.example", 1).await, [10]);
    assert_eq!(fixture.net.take_sent().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_hostile_zone_cannot_spoil_a_shared_server_for_other_zones() {
    for rcode in [None, Some(Rcode::REFUSED), Some(Rcode::FORMERR)] {
        let (fixture, servers @ [near, ..]) = with_known_servers().await;
        fixture.net.edit("example", |zone| zone.add(&format!("evil NS ns.evil\nns.evil A {near}")));
        fixture.net.tamper(near, move |sent, reply| match reply.rcode {
            Rcode::REFUSED if sent.query.edns.is_some() => Some(empty_reply(rcode?, reply)),
            _ => Some(reply),
        });
        for number in 0..10 {
            assert_eq!(fixture.ask(&format!("n{number}.evil.example")).await, "SERVFAIL EDE 22");
        }
        add_zone_at(&fixture, &servers);
        fixture.net.take_sent();
        for zone in ["a.example", "b.example"] {
            assert_eq!(times(&fixture, zone, 3).await, [10; 3], "{zone} {rcode:?}");
        }
        assert!(fixture.net.take_sent().iter().all(|sent| sent.query.cookie().is_some()));
    }
}

#[tokio::test(start_paused = true)]
async fn one_question_waits_only_once_for_a_dead_address() {
    let (fixture, servers @ [near, ..]) = with_known_servers().await;
    add_zone_at(&fixture, &servers);
    fixture.net.edit("a.example", |zone| zone.add("alias.x.y CNAME www.x.y.b.example."));
    fixture.net.silence(near);
    let (answer, millis) = fixture.ask_timed("alias.x.y.a.example").await;
    assert!(answer.ends_with("192.0.2.1"));
    // Each zone gets two minimised queries and the full one.
    assert_eq!(millis, 25 + 6 * 40);
}

/// Creates a fixture whose `a.example` is delegated without glue to `dns0`, `dns1` and `dns2` in
/// `host.example`, which are at the three [`DISTANCES`].
fn glueless() -> Fixture {
    let fixture = Fixture::with([Zone::new("host.example", "")]);
    fixture.net.host(Zone::new("a.example", WILDCARD));
    let servers = DISTANCES.map(|millis| {
        let server = IpAddr::from([198, 19, 0, millis as u8]);
        fixture.net.serve_from("a.example", server);
        fixture.net.delay(server, Duration::from_millis(millis));
        server
    });
    fixture
        .net
        .edit("host.example", |zone| zone.add(&lines(3, |n| format!("dns{n} A {}", servers[n]))));
    fixture.net.edit("example", |zone| zone.add(&lines(3, |n| format!("a NS dns{n}.host"))));
    fixture
}

#[tokio::test(start_paused = true)]
async fn the_other_servers_of_a_zone_without_glue_are_found_after_the_answer() {
    for _ in 0..10 {
        let fixture = glueless();
        let before_answer = fixture.resolve("www.a.example").await.cost.sends;
        // Priming, and two more addresses.
        assert_eq!(fixture.net.take_sent().len() as u32, before_answer + 1 + 2);
        assert_eq!(times(&fixture, "a.example", 6).await.last(), Some(&10));
    }
}

#[tokio::test(start_paused = true)]
async fn the_glue_of_a_providers_own_zone_saves_the_lookup_unless_it_is_wrong() {
    for is_glue_right in [true, false] {
        let fixture = Fixture::with([Zone::new("host.example", "")]);
        let provider = fixture.net.server_of("host.example");
        let real = fixture.net.host(Zone::new("customer", WWW));
        if is_glue_right {
            fixture.net.serve_from("customer", provider);
        }
        fixture.net.edit("host.example", |zone| {
            zone.remove("ns.host.example A");
            zone.add(&format!("ns A {real}"));
        });
        // The root holds the customer's delegation, so that no sibling glue comes with it.
        fixture.net.edit(".", |zone| zone.add("customer. NS ns.host.example."));
        assert_eq!(fixture.ask("www.customer").await, FOUND);
        let lookup = question("ns.host.example");
        let was_looked_up = fixture.net.take_sent().iter().any(|sent| sent.question == lookup);
        assert_eq!(was_looked_up, !is_glue_right);
    }
}

#[tokio::test(start_paused = true)]
async fn neither_keys_nor_priming_add_a_round_trip_to_a_cold_start() {
    let fixture = Fixture::with(
        [("a.example", "www CNAME www.b.example."), ("b.example", WWW)]
            .map(|(apex, records)| Zone::new(apex, records).signed(Denial::NSEC3)),
    );
    for zone in [".", "example", "a.example", "b.example"] {
        fixture.net.delay(fixture.net.server_of(zone), Duration::from_millis(50));
    }
    let (answer, millis) = fixture.ask_timed("www.a.example").await;
    assert_eq!((answer.as_str(), millis), ("NOERROR AD www.b.example. 192.0.2.1", 5 * 50));
    let asked: Vec<_> = fixture.net.take_sent().into_iter().map(|sent| sent.question).collect();
    assert_eq!(asked.iter().filter(|asked| asked.rtype == Rtype::DNSKEY).count(), 4);
    assert_eq!(asked.last(), Some(&question(". NS")));
}

#[tokio::test(start_paused = true)]
async fn no_key_is_fetched_for_a_zone_that_is_not_validated() {
    let zones = [Zone::new("a.example", ""), Zone::new("b.a.example", WWW).signed(Denial::Nsec)];
    for (has_anchor, keys) in [(true, vec![".", "example."]), (false, vec![])] {
        let mut fixture = Fixture::with(zones.clone());
        fixture.restart(|settings| settings.trust_anchors.retain(|_| has_anchor));
        assert_eq!(fixture.ask("www.b.a.example").await, FOUND);
        let sent = fixture.net.take_sent().into_iter().map(|sent| sent.question);
        let fetched = sent.filter(|asked| asked.rtype == Rtype::DNSKEY);
        assert_eq!(fetched.map(|asked| asked.name.to_string()).collect::<Vec<_>>(), keys);
    }
}

#[tokio::test(start_paused = true)]
async fn one_question_asks_nothing_twice_even_if_nothing_may_be_cached() {
    let alias = "www.deep CNAME www.lb.a.example.";
    let mut fixture = Fixture::with([Zone::new("host.example", "").signed(Denial::Nsec)]);
    let zone = Zone::new("a.example", alias).signed(Denial::Nsec);
    let ds = zone.keys[0].ds(&zone.apex);
    let server = fixture.net.host(zone);
    fixture.net.add(Zone::new("lb.a.example", "www CNAME deep.a.example.").signed(Denial::Nsec));
    fixture.net.edit("host.example", |zone| zone.add(&format!("dns A {server}")));
    fixture.net.edit("example", |zone| {
        zone.add("a NS dns.host");
        zone.extend([ds]);
    });
    fixture.restart(|settings| {
        settings.ttl.max = 0;
        settings.ttl.max_negative = 0;
    });
    for _ in 0..2 {
        let answer = fixture.ask("www.deep.a.example").await;
        assert_eq!(answer, "NOERROR AD www.lb.a.example. deep.a.example.");
        let sent = fixture.net.take_sent();
        let distinct: HashSet<_> = sent.iter().map(|sent| (sent.server, &sent.question)).collect();
        assert_eq!(sent.len(), distinct.len());
    }
}
