//! Name servers that are slow, unreachable or misconfigured.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_resolver::{Options, Protocol, Resolver, Settings, Transport};
use odoh_testnet::{Denial, Internet, Zone, question, records};
use odoh_wire::{Flags, Message, Rcode, Rtype};

use crate::fixture::{FOUND, Fixture, WILDCARD, WWW, empty_reply, lines, sleep_secs, summary};

/// Asks for twenty new names, which must all resolve, and counts the queries that `server` gets.
async fn queries_for_twenty_names(fixture: &Fixture, server: IpAddr) -> usize {
    for number in 0..20 {
        assert!(fixture.ask(&format!("n{number}.a.example")).await.ends_with("192.0.2.1"));
    }
    fixture.take_questions_to(server).len()
}

#[tokio::test(start_paused = true)]
async fn lack_of_edns_is_remembered_only_for_an_unsigned_zone() {
    for (fixture, queries) in
        [(Fixture::unsigned(WILDCARD), 1), (Fixture::signed(Denial::Nsec, WILDCARD), 3)]
    {
        fixture.net.tamper(fixture.server(), |sent, reply| match sent.query.edns {
            Some(_) => {
                Some(Message { question: None, edns: None, ..empty_reply(Rcode::FORMERR, reply) })
            }
            None => Some(reply),
        });
        fixture.ask("first.a.example").await;
        fixture.net.take_sent();
        fixture.ask("second.a.example").await;
        let asked = fixture.take_questions_to(fixture.server());
        assert_eq!(asked.iter().filter(|asked| asked.starts_with("second")).count(), queries);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_gets_three_tries_all_with_edns() {
    let fixture = Fixture::unsigned(WWW);
    fixture.net.silence(fixture.server());
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
    let sent: Vec<_> =
        fixture.net.take_sent().into_iter().filter(|s| s.server == fixture.server()).collect();
    assert_eq!(sent.iter().map(|sent| sent.query.edns.is_some()).collect::<Vec<_>>(), [true; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_down_gets_one_probe_at_a_time_and_is_used_again_once_up() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.silence(fixture.server());
    for number in 0..4 {
        fixture.ask(&format!("early{number}.a.example")).await;
    }
    sleep_secs(120).await;
    fixture.net.take_sent();
    let names: Vec<_> = (0..20).map(|number| format!("n{number}.a.example")).collect();
    futures_util::future::join_all(names.iter().map(|name| fixture.ask(name))).await;
    assert_eq!(fixture.take_questions_to(fixture.server()).len(), 1);
    fixture.net.restore(fixture.server());
    sleep_secs(120).await;
    assert_eq!(fixture.ask("back.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn a_reply_after_the_time_out_is_still_accepted() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.ask("quick.a.example").await;
    fixture.net.delay(fixture.server(), Duration::from_millis(1_500));
    assert_eq!(fixture.ask("slow.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn a_fast_server_is_preferred_to_a_slow_one() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.add_server("a.example");
    fixture.net.delay(fixture.server(), Duration::from_millis(300));
    assert!(queries_for_twenty_names(&fixture, fixture.server()).await <= 1);
}

#[tokio::test(start_paused = true)]
async fn any_failure_on_a_minimised_name_leads_to_the_full_name() {
    for rcode in [Some(Rcode::NXDOMAIN), Some(Rcode::SERVFAIL), Some(Rcode::REFUSED), None] {
        let fixture = Fixture::unsigned("www.deep A 192.0.2.1");
        fixture.net.tamper(fixture.server(), move |sent, reply| {
            match sent.question.name.label_count() {
                3 => rcode.map(|rcode| empty_reply(rcode, reply)),
                _ => Some(reply),
            }
        });
        assert_eq!(fixture.ask("www.deep.a.example").await, FOUND, "{rcode:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_alias_at_a_minimised_name_is_not_followed() {
    let fixture = Fixture::unsigned("deep CNAME elsewhere.example.\nwww.deep A 192.0.2.1");
    assert_eq!(fixture.ask("www.deep.a.example").await, FOUND);
    let sent = fixture.net.take_sent();
    assert!(sent.iter().all(|sent| !sent.question.name.to_string().contains("elsewhere")));
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_lame_server_is_measured_once_and_asked_once() {
    let kinds: [fn(Message) -> Message; 4] = [
        |reply| empty_reply(Rcode::REFUSED, reply),
        |reply| Message {
            flags: Flags::QR,
            authority: records(". NS ns."),
            ..empty_reply(Rcode::NOERROR, reply)
        },
        |reply| Message {
            flags: Flags::QR,
            authority: records("a.example. NS ns."),
            ..empty_reply(Rcode::NOERROR, reply)
        },
        |reply| Message { flags: Flags::QR | Flags::RA, ..reply },
    ];
    for lame in kinds {
        let fixture = Fixture::unsigned(WILDCARD);
        fixture.net.add_server("a.example");
        fixture.net.tamper(fixture.server(), move |_, reply| Some(lame(reply)));
        assert!(queries_for_twenty_names(&fixture, fixture.server()).await <= 2);
    }
}

#[tokio::test(start_paused = true)]
async fn the_parents_servers_are_used_whatever_the_child_lists() {
    let fixture = Fixture::unsigned(WWW);
    fixture.net.edit("a.example", |zone| {
        zone.remove("a.example NS");
        zone.add("@ NS dead\ndead A 198.18.9.9");
    });
    assert_eq!(fixture.ask("a.example NS").await, "NOERROR dead.a.example.");
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn a_name_server_that_does_not_exist_is_servfail_not_nxdomain() {
    let fixture = Fixture::with([]);
    fixture.net.edit("example", |zone| zone.add("a NS gone.example."));
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
}

#[tokio::test(start_paused = true)]
async fn truncation_without_tcp_moves_on_to_the_next_server() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.add_server("a.example");
    fixture.net.tamper(fixture.server(), |sent, reply| {
        let cut = Message { flags: reply.flags | Flags::TC, answer: vec![], ..reply };
        (sent.protocol == Protocol::Udp).then_some(cut)
    });
    queries_for_twenty_names(&fixture, fixture.server()).await;
}

#[tokio::test(start_paused = true)]
async fn an_empty_reply_is_retried_twice_then_is_nodata_for_five_seconds() {
    let fixture = Fixture::unsigned(WWW);
    fixture.tamper_with("www.a.example MX", |reply| {
        reply.authority = records("b.example. SOA a. b. 1 2 3 4 900")
    });
    assert_eq!(fixture.resolve("www.a.example MX").await.outcome.unwrap().authority, []);
    assert_eq!(fixture.take_questions_to(fixture.server()).len(), 3);
    sleep_secs(4).await;
    assert_eq!(fixture.resolve("www.a.example MX").await.cost.sends, 0);
    sleep_secs(2).await;
    assert_eq!(fixture.resolve("www.a.example MX").await.cost.sends, 3);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_drops_one_type_still_gets_the_others() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.tamper(fixture.server(), |sent, reply| {
        (sent.question.rtype != Rtype::AAAA).then_some(reply)
    });
    for number in 0..6 {
        assert_eq!(fixture.ask(&format!("six{number}.a.example AAAA")).await, "SERVFAIL EDE 22");
    }
    fixture.net.take_sent();
    assert_eq!(queries_for_twenty_names(&fixture, fixture.server()).await, 20);
}

#[tokio::test(start_paused = true)]
async fn a_broken_address_family_is_soon_tried_last_in_new_zones_too() {
    let fixture =
        Fixture::with((0..40).map(|number| Zone::new(&format!("z{number}.example"), WWW)));
    fixture
        .net
        .edit("example", |zone| zone.add(&lines(40, |n| format!("ns.z{n} AAAA 2001:db8::1:{n}"))));
    for number in 0..40 {
        assert_eq!(fixture.ask(&format!("www.z{number}.example")).await, FOUND);
        // No question waits for a lost query's time-out, so let it pass here.
        sleep_secs(1).await;
    }
    assert!(fixture.net.take_sent().iter().filter(|sent| sent.server.is_ipv6()).count() <= 4);
}

#[tokio::test(start_paused = true)]
async fn resolution_works_over_ipv6_alone() {
    let mut fixture = Fixture::unsigned(WWW);
    let address = "2001:db8::53".parse().unwrap();
    [".", "example", "a.example"]
        .into_iter()
        .for_each(|zone| fixture.net.serve_from(zone, address));
    fixture.restart(|settings| {
        settings.root_hints = vec![address];
        settings.addresses.ipv4 = false;
    });
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
    assert!(fixture.net.take_sent().iter().all(|sent| sent.server.is_ipv6()));
}

#[tokio::test(start_paused = true)]
async fn signatures_missing_on_one_server_are_fetched_from_another() {
    for _ in 0..8 {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        fixture.net.add_server("a.example");
        fixture.net.tamper(fixture.server(), |_, mut reply| {
            reply.answer.retain(|record| record.rtype != Rtype::RRSIG);
            Some(reply)
        });
        assert_eq!(fixture.ask("www.a.example").await, "NOERROR AD 192.0.2.1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_glueless_server_in_a_dead_zone_does_not_hold_up_a_live_one() {
    for _ in 0..8 {
        let fixture = Fixture::with([Zone::new("dead.example", "")]);
        fixture.net.silence(fixture.net.server_of("dead.example"));
        (0..6).for_each(|_| fixture.net.silence(fixture.net.add_server("dead.example")));
        let address = fixture.net.host(Zone::new("a.example", WWW));
        fixture.net.add(Zone::new("live.example", &format!("dns A {address}")));
        fixture.net.edit("example", |zone| zone.add("a NS dns.dead\na NS dns.live"));
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_whose_glue_does_not_respond_is_looked_up_in_its_own_zone() {
    let fixture = Fixture::with([]);
    let address = fixture.net.host(Zone::new("a.example", WWW));
    fixture.net.add(Zone::new("host.example", &format!("dns A {address}")));
    fixture.net.edit("example", |zone| zone.add("a NS dns.host\ndns.host A 198.18.9.9"));
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn nxdomain_for_a_servers_aaaa_leaves_its_a_record_alone() {
    let fixture = Fixture::with([]);
    let address = fixture.net.host(Zone::new("b.example", WILDCARD));
    fixture.net.add(Zone::new("a.example", &format!("dns A {address}")));
    fixture.net.edit("example", |zone| zone.add("b NS dns.a"));
    fixture.tamper_with("dns.a.example AAAA", |reply| reply.rcode = Rcode::NXDOMAIN);
    fixture.net.silence(address);
    fixture.ask("lost.b.example").await;
    fixture.net.restore(address);
    assert_eq!(fixture.ask("www.b.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn what_was_learnt_about_a_server_is_forgotten_after_900_seconds() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.tamper(fixture.server(), |sent, reply| match sent.query.edns {
        Some(_) => Some(empty_reply(Rcode::NOTIMP, reply)),
        None => Some(reply),
    });
    for (wait, name, queries) in [(0, "first", 3), (899, "second", 1), (2, "third", 3)] {
        sleep_secs(wait).await;
        assert_eq!(fixture.ask(&format!("{name}.a.example")).await, FOUND);
        assert_eq!(fixture.take_questions_to(fixture.server()).len(), queries);
    }
}

/// The transport of a host without IPv6 connectivity.
struct Ipv4Only {
    net: Arc<Internet>,
}

impl Transport for Ipv4Only {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        match server.is_ipv4() {
            true => self.net.exchange(server, protocol, query),
            false => Box::pin(async { Err(io::ErrorKind::NetworkUnreachable.into()) }),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn unreachable_addresses_do_not_end_minimisation() {
    for _ in 0..20 {
        let mut fixture = Fixture::with([Zone::new("a.example", WWW)]);
        fixture
            .net
            .edit(".", |root| root.add(&lines(4, |n| format!("ns.example. AAAA 2001:db8::{n}"))));
        fixture.resolver = Resolver::new(
            &fixture.net.settings(),
            Arc::new(Ipv4Only { net: fixture.net.clone() }),
            fixture.net.clone(),
        )
        .into();
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
        assert_eq!(
            fixture.take_questions_to(fixture.net.server_of("example")),
            ["a.example. A", "example. DNSKEY"]
        );
    }
}

/// The transport of a host whose firewall rejects every query.
struct Firewall;

impl Transport for Firewall {
    fn exchange<'a>(
        &'a self,
        _: SocketAddr,
        _: Protocol,
        _: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        Box::pin(async { Err(io::ErrorKind::ConnectionRefused.into()) })
    }
}

#[tokio::test(start_paused = true)]
async fn behind_a_firewall_the_network_is_blamed_although_the_root_has_26_addresses() {
    for minimise in [true, false] {
        let mut settings = Settings::default();
        settings.qname_minimisation = minimise;
        let resolver = Resolver::new(&settings, Arc::new(Firewall), Internet::new());
        let resolved = resolver.resolve(&question("www.a.example"), Options::default()).await;
        assert_eq!(summary(resolved), "SERVFAIL EDE 23");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_drops_some_names_still_gets_the_others() {
    for has_answered in [true, false] {
        let fixture = Fixture::unsigned(WILDCARD);
        fixture.net.tamper(fixture.server(), |sent, reply| {
            (!sent.question.name.to_string().starts_with("bad")).then_some(reply)
        });
        if has_answered {
            assert_eq!(fixture.ask("first.a.example").await, FOUND);
        }
        // These fill the zone's share of the queries in flight several times over.
        for number in 0..3_000 {
            let resolver = fixture.resolver.clone();
            let asked = question(&format!("bad{number}.a.example"));
            tokio::spawn(async move { resolver.resolve(&asked, Options::default()).await });
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        // A server that has never answered is held down, but only for a moment.
        sleep_secs((!has_answered).into()).await;
        assert_eq!(fixture.ask("good.a.example").await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn one_live_server_is_found_among_twelve_that_do_not_exist() {
    // Among many absent servers under one domain, the one under another is looked up early.
    for (absent, domain) in [(12, "host"), (30, "gone")] {
        for _ in 0..10 {
            let fixture = Fixture::with([]);
            let address = fixture.net.host(Zone::new("a.example", WWW));
            fixture.net.add(Zone::new("host.example", &format!("dns A {address}")));
            let servers = lines(absent, |n| format!("a NS x{n}.{domain}")) + "a NS dns.host";
            fixture.net.edit("example", |zone| zone.add(&servers));
            assert_eq!(fixture.ask("www.a.example").await, FOUND);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_live_server_is_found_after_twenty_lame_or_a_thousand_glueless_ones() {
    let lame = lines(28, |n| format!("a NS a{n}.a\na{n}.a A 198.19.0.{n}"));
    let glueless = lines(1_000, |n| format!("a NS a{n}.gone"));
    for others in [lame, glueless] {
        let fixture = Fixture::with([]);
        (0..28).for_each(|last| fixture.net.restore([198, 19, 0, last].into()));
        fixture.net.edit("example", |zone| zone.add(&others));
        fixture.net.add(Zone::new("a.example", WWW));
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn hints_that_only_know_the_roots_servers_are_enough() {
    let mut fixture = Fixture::unsigned(WWW);
    let hint = IpAddr::from([198, 19, 0, 1]);
    fixture.net.serve_from(".", hint);
    fixture.net.tamper(hint, |sent, reply| {
        let is_priming = sent.question == question(". NS");
        Some(if is_priming { reply } else { empty_reply(Rcode::REFUSED, reply) })
    });
    fixture.restart(|settings| settings.root_hints = vec![hint]);
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
}
