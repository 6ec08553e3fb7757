//! Hostile zones that try to multiply the resolver's work, or to aim it at a victim.

use std::time::Duration;

use odoh_resolver::Options;
use odoh_testnet::{Denial, Key, Zone, name, question, records};
use odoh_wire::dnssec::Dnskey;
use odoh_wire::{Message, Rcode, Record, Rtype};

use crate::attacks::with_victim_zone;
use crate::fixture::{Fixture, WWW, lines, sleep_secs, summary};

#[tokio::test(start_paused = true)]
async fn a_hundred_nonexistent_servers_cost_the_nxns_victim_five_queries() {
    let fixture = with_victim_zone(&lines(100, |n| format!("sub NS x{n}.bank.example.")));
    assert_eq!(fixture.ask("www.sub.a.example").await, "SERVFAIL EDE 0");
    assert_eq!(fixture.take_questions_to(fixture.net.server_of("bank.example")).len(), 5);
}

#[tokio::test(start_paused = true)]
async fn one_delegation_gets_sixteen_address_lookups() {
    let fixture = with_victim_zone(&lines(100, |n| format!("sub NS x{n}.bank.example.")));
    fixture.net.edit("bank.example", |zone| zone.add("* TXT no-address"));
    assert_eq!(fixture.ask("www.sub.a.example").await, "SERVFAIL EDE 0");
    assert_eq!(fixture.take_questions_to(fixture.net.server_of("bank.example")).len(), 16);
}

#[tokio::test(start_paused = true)]
async fn glueless_delegations_nest_ten_deep() {
    for (depth, outcome) in [(10, "NOERROR 192.0.2.1"), (11, "SERVFAIL EDE 0")] {
        let fixture = Fixture::with([]);
        let mut content = WWW.to_owned();
        for level in 0..depth {
            content = format!(
                "dns A {}",
                fixture.net.host(Zone::new(&format!("z{level}.example"), &content))
            );
            fixture
                .net
                .edit("example", |zone| zone.add(&format!("z{level} NS dns.z{}", level + 1)));
        }
        fixture.net.add(Zone::new(&format!("z{depth}.example"), &content));
        assert_eq!(fixture.ask("www.z0.example").await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn a_thousand_silent_servers_get_few_packets_and_delay_no_other_zone() {
    let fixture = with_victim_zone(&lines(1000, |n| {
        format!("sub NS n{n}.sub\nn{n}.sub A 198.19.{}.{}", n / 250, n % 250)
    }));
    let hostile = fixture.ask("www.sub.a.example");
    tokio::pin!(hostile);
    tokio::select! {
        biased;
        _ = &mut hostile => panic!("the hostile zone was quicker"),
        other = fixture.ask("www.bank.example") => assert_eq!(other, "NOERROR 192.0.2.1"),
    }
    assert_eq!(hostile.await, "SERVFAIL EDE 22");
    let sent = fixture.net.take_sent().into_iter().map(|sent| sent.server.to_string());
    let mut victims: Vec<_> = sent.filter(|server| server.starts_with("198.19.")).collect();
    assert!(victims.len() <= 32);
    victims.sort();
    victims.dedup();
    assert_eq!(victims.len(), 20);
}

#[tokio::test(start_paused = true)]
async fn a_zone_of_failing_servers_gets_thirty_two_queries() {
    let fixture = Fixture::unsigned(&lines(80, |n| {
        format!("sub NS n{0}.sub\nn{0}.sub A 198.19.0.{n}", n / 4)
    }));
    for last in 0..80 {
        fixture.net.restore([198, 19, 0, last].into());
    }
    assert_eq!(fixture.ask("sub.a.example").await, "SERVFAIL EDE 0");
    let sent = fixture.net.take_sent();
    assert_eq!(
        sent.iter().filter(|sent| sent.server.to_string().starts_with("198.19.")).count(),
        32
    );
}

#[tokio::test(start_paused = true)]
async fn zones_that_host_each_others_servers_fail_once_and_then_send_nothing() {
    let fixture = Fixture::with([]);
    fixture.net.edit("example", |zone| zone.add("a NS ns.b\nb NS ns.a"));
    let first = fixture.resolve("www.a.example").await;
    assert_eq!((first.cost.sends, summary(first).as_str()), (3, "SERVFAIL EDE 0"));
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 13");
    assert_eq!(fixture.resolve("other.a.example").await.cost.sends, 0);
}

/// Returns DNSKEY records with the same tag as `key`. The tag is a sum of 16-bit words, so moving
/// an amount from one word to another preserves it.
fn colliding_keys(key: &Key, count: u8) -> Vec<Record> {
    let collide = |amount: u8| {
        let mut data = key.dnskey().to_vec();
        let mut even = (4..data.len()).step_by(2);
        let to = even.clone().min_by_key(|at| data[*at]).unwrap();
        let from = even.find(|at| *at != to && data[*at] >= amount).unwrap();
        data[from] -= amount;
        data[to] += amount;
        assert_eq!(Dnskey::parse(&data).unwrap().tag(), key.tag());
        Record::new(name("a.example"), Rtype::DNSKEY, 300, data)
    };
    (1..=count).map(collide).collect()
}

#[tokio::test(start_paused = true)]
async fn keytrap_costs_eight_signature_checks() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    fixture.net.edit("a.example", |zone| zone.extend(colliding_keys(&zone.keys[0], 100)));
    fixture.ask("a.example SOA").await;
    fixture.tamper_with("www.a.example", |reply| {
        let good = reply.answer.pop().unwrap();
        reply.answer.extend((1..=100).map(|flip| {
            let mut data = good.data.to_vec();
            *data.last_mut().unwrap() ^= flip;
            Record { data: data.into(), ..good.clone() }
        }));
    });
    let resolution = fixture.resolve("www.a.example").await;
    assert_eq!(
        (resolution.cost.signature_checks, summary(resolution).as_str()),
        (8, "SERVFAIL EDE 6")
    );
}

#[tokio::test(start_paused = true)]
async fn a_few_colliding_keys_are_tried_but_not_many() {
    for (collisions, outcome) in [(3, "NOERROR AD 192.0.2.1"), (100, "SERVFAIL EDE 6")] {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        fixture
            .net
            .edit("a.example", |zone| zone.extend(colliding_keys(&zone.keys[0], collisions)));
        fixture.tamper_with("a.example DNSKEY", |reply| reply.answer.reverse());
        assert_eq!(fixture.ask("www.a.example").await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn nsec3_hashes_are_bounded_for_a_proof_and_in_the_negative_cache() {
    let costly = Denial::Nsec3 { iterations: 150, salt_length: 255, opt_out: false };
    let mut fixture = Fixture::signed(costly, &format!("go CNAME {}a.example.", "x.".repeat(100)));
    fixture.restart(|settings| settings.qname_minimisation = false);
    let first = fixture.resolve("go.a.example").await;
    assert_eq!(first.cost.nsec3_hashes, 100 + 2);
    assert!(summary(first).starts_with("NXDOMAIN AD"));
    fixture.net.silence(fixture.server());
    assert_eq!(fixture.resolve(&("y.".repeat(100) + "a.example")).await.cost.nsec3_hashes, 8);
}

#[tokio::test(start_paused = true)]
async fn validation_stops_after_sixteen_pauses_however_many_servers_send_bad_proofs() {
    let mut fixture = Fixture::signed(Denial::NSEC3, "");
    let servers = [
        fixture.server(),
        fixture.net.add_server("a.example"),
        fixture.net.add_server("a.example"),
    ];
    for server in servers {
        fixture.net.tamper(server, |_, mut reply| {
            reply.authority.truncate(4);
            Some(Message {
                rcode: if reply.answer.is_empty() { Rcode::NOERROR } else { reply.rcode },
                ..reply
            })
        });
    }
    fixture.restart(|settings| settings.qname_minimisation = false);
    let resolution = fixture.resolve(&("x.".repeat(100) + "a.example")).await;
    assert!((100..=8 * (16 + 3)).contains(&resolution.cost.nsec3_hashes), "{:?}", resolution.cost);
    assert_eq!(summary(resolution), "SERVFAIL EDE 0");
}

#[tokio::test(start_paused = true)]
async fn bogus_data_is_fetched_again_five_times() {
    let fixture = Fixture::with([Zone::new("a.example", WWW)
        .signed(Denial::Nsec)
        .with_bad_signature("www.a.example")]);
    (0..12).for_each(|_| _ = fixture.net.add_server("a.example"));
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 6");
    assert_eq!(
        fixture.net.take_sent().iter().filter(|s| s.question == question("www.a.example")).count(),
        6
    );
}

#[tokio::test(start_paused = true)]
async fn aliases_times_glueless_servers_times_bogus_data_share_one_budget() {
    let fixture = Fixture::with([Zone::new("dns.example", "")]);
    for link in 0..11 {
        let apex = format!("z{link}.example");
        let zone =
            Zone::new(&apex, &format!("www CNAME www.z{}.example.", link + 1)).signed(Denial::Nsec);
        let ds = zone.keys[0].ds(&zone.apex);
        let address = fixture.net.host(zone);
        let server = format!("{}ns{link}", "x.".repeat(9));
        fixture.net.edit("dns.example", |zone| {
            zone.add(&format!("{server} CNAME {server}b\n{server}b A {address}"))
        });
        fixture.net.edit("example", |zone| {
            zone.add(&format!("z{link} NS {server}.dns"));
            zone.extend([ds]);
        });
        fixture.net.tamper(address, |sent, mut reply| {
            reply.answer.truncate(if sent.question.rtype == Rtype::A { 1 } else { 9 });
            Some(reply)
        });
    }
    let checking_disabled = Options { checking_disabled: true, ..Options::default() };
    let resolution = fixture.resolver.resolve(&question("www.z0.example"), checking_disabled).await;
    assert_eq!((resolution.cost.sends, summary(resolution).as_str()), (200, "SERVFAIL EDE 0"));
    // Merged queries are charged twice and sent once, and the background gets only what is left.
    sleep_secs(10).await;
    assert!(fixture.net.take_sent().len() <= 200);
}

#[tokio::test(start_paused = true)]
async fn nested_glueless_delegations_get_sixty_four_address_lookups_in_all() {
    let fixture = with_victim_zone(&lines(10, |n| format!("sub NS ns.d{n}.a.example.")));
    fixture.net.edit("a.example", |zone| {
        zone.add(&lines(100, |n| format!("d{} NS x{n}.bank.example.", n / 10)))
    });
    fixture.net.edit("bank.example", |zone| zone.add("* TXT no-address"));
    assert_eq!(fixture.ask("www.sub.a.example").await, "SERVFAIL EDE 0");
    // Each of four lookups under `a.example` causes up to sixteen more, until the budget runs out.
    assert_eq!(fixture.take_questions_to(fixture.net.server_of("bank.example")).len(), 64 - 4);
}

#[tokio::test(start_paused = true)]
async fn a_question_follows_130_referrals() {
    let mut fixture = Fixture::unsigned("");
    let server = fixture.server();
    let depths = std::sync::Mutex::new(std::collections::HashMap::new());
    // Each of two long names is delegated again at every label, and the first is an alias.
    let [first, second] = ["x.", "y."].map(|label| label.repeat(70) + "a.example.");
    let alias = records(&format!("{first} CNAME {second}"));
    fixture.net.tamper(server, move |sent, reply| {
        let name = &sent.question.name;
        let mut depths = depths.lock().unwrap();
        let depth = *depths.entry(name.clone()).and_modify(|depth| *depth += 1).or_insert(3);
        let cut = name.suffix(depth);
        let reply = Message { rcode: Rcode::NOERROR, authority: vec![], ..reply };
        Some(match depth < name.label_count() {
            true => Message {
                authority: records(&format!("{cut} NS ns.{cut}")),
                additional: records(&format!("ns.{cut} A {server}")),
                ..reply
            },
            false => Message { answer: alias.clone(), ..reply },
        })
    });
    fixture.restart(|settings| {
        settings.qname_minimisation = false;
        settings.trust_anchors.clear();
    });
    let resolution = fixture.resolve(&first).await;
    assert_eq!(
        (resolution.outcome, resolution.cost.sends),
        (Err(odoh_resolver::Limit::Referrals.into()), 130 + 2)
    );
}

#[tokio::test(start_paused = true)]
async fn the_search_for_an_unsigned_cut_walks_twenty_labels() {
    let deep = "x.".repeat(60) + "a.example";
    let fixture = Fixture::signed(Denial::Nsec, &format!("{deep}. A 192.0.2.1"));
    fixture.tamper_with(&deep, |reply| reply.answer.truncate(1));
    assert_eq!(fixture.ask(&deep).await, "SERVFAIL EDE 10");
    assert_eq!(
        fixture
            .take_questions_to(fixture.server())
            .iter()
            .filter(|asked| asked.ends_with(" DS"))
            .count(),
        20
    );
}

#[tokio::test(start_paused = true)]
async fn only_eight_signatures_of_a_set_are_kept() {
    let fixture = Fixture::unsigned(WWW);
    let signature = |n| {
        format!("www.a.example. RRSIG A 15 3 300 20300101000000 20200101000000 {n} a.example. AAAA")
    };
    fixture.tamper_with("www.a.example", move |reply| {
        reply.answer.extend(records(&lines(100, signature)))
    });
    assert_eq!(fixture.resolve("www.a.example").await.outcome.unwrap().records.len(), 1 + 8);
}

#[tokio::test(start_paused = true)]
async fn only_32_records_of_a_ds_set_are_read() {
    for (others, outcome) in [(31, "NOERROR AD"), (32, "SERVFAIL"), (1_000, "SERVFAIL")] {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        let ds = fixture.net.edit("a.example", |zone| zone.keys[0].ds(&zone.apex));
        fixture.net.edit("example", |zone| {
            zone.remove("a.example DS");
            // With the lowest tag and algorithm, these come first in any order.
            zone.add(&lines(others, |n| format!("a DS 0 8 2 {n:064x}")));
            zone.extend([ds]);
        });
        let got = fixture.ask("www.a.example").await;
        assert!(got.starts_with(outcome), "{others}: {got}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_fourteen_proofs_of_a_reply_are_kept() {
    for sent in [14, 500] {
        let fixture = Fixture::unsigned(WWW);
        let proofs = records(&lines(sent, |n| format!("p{n}.a.example. NSEC z.a.example. A")));
        fixture
            .tamper_with("www.a.example MX", move |reply| reply.authority.extend(proofs.clone()));
        let unchecked = Options { checking_disabled: true, ..Options::default() };
        let resolved = fixture.resolver.resolve(&question("www.a.example MX"), unchecked).await;
        let authority = resolved.outcome.unwrap().authority;
        assert_eq!(authority.iter().filter(|record| record.rtype == Rtype::NSEC).count(), 14);
    }
}

#[tokio::test(start_paused = true)]
async fn fetching_keys_in_parallel_adds_nothing_to_a_victims_load() {
    let absent = lines(100, |n| format!("sub NS x{n}.bank.example."));
    let few_absent = lines(20, |n| format!("sub NS x{n}.bank.example."));
    let refusing = lines(80, |n| format!("sub NS n{0}.sub\nn{0}.sub A 198.19.0.{n}", n / 4));
    for (delegation, most) in [(absent, 5), (few_absent, 13), (refusing, 32)] {
        let attacker = Zone::new("a.example", &delegation).signed(Denial::Nsec);
        let fixture = Fixture::with([attacker, Zone::new("bank.example", WWW)]);
        fixture
            .net
            .edit("a.example", |zone| zone.extend([Key::generate().ds(&name("sub.a.example"))]));
        let mut victims: Vec<_> = (0..80).map(|last| [198, 19, 0, last].into()).collect();
        victims.push(fixture.net.server_of("bank.example"));
        victims.iter().for_each(|victim| fixture.net.delay(*victim, Duration::from_millis(10)));
        assert_eq!(fixture.ask("www.sub.a.example").await, "SERVFAIL EDE 0");
        sleep_secs(10).await;
        let sent = fixture.net.take_sent();
        assert_eq!(sent.iter().filter(|sent| victims.contains(&sent.server)).count(), most);
    }
}

#[tokio::test(start_paused = true)]
async fn lookups_in_the_background_stay_within_the_nxns_limit() {
    for _ in 0..10 {
        let fixture = with_victim_zone(&lines(100, |n| format!("sub NS x{n}.bank.example.")));
        fixture.net.add(Zone::new("sub.a.example", WWW));
        assert_eq!(fixture.ask("www.sub.a.example").await, "NOERROR 192.0.2.1");
        sleep_secs(10).await;
        assert_eq!(fixture.take_questions_to(fixture.net.server_of("bank.example")).len(), 4);
    }
}

#[tokio::test(start_paused = true)]
async fn a_zone_that_uses_up_the_time_gets_no_failure_cached_for_another() {
    for records in ["www CNAME www.bank.example.", "www NS dns.bank.example."] {
        let victim = Zone::new("bank.example", WWW).signed(Denial::Nsec);
        let fixture = Fixture::with([Zone::new("a.example", records), victim]);
        let bank = fixture.net.server_of("bank.example");
        fixture.net.host(Zone::new("customer.example", WWW));
        fixture.net.serve_from("customer.example", bank);
        fixture.net.edit("bank.example", |zone| zone.add(&format!("dns A {bank}")));
        fixture.net.edit("example", |zone| zone.add("customer NS dns.bank"));
        fixture.net.delay(fixture.server(), Duration::from_millis(7_700));
        fixture.net.delay(bank, Duration::from_millis(400));
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
        assert_eq!(fixture.ask("www.bank.example").await, "NOERROR AD 192.0.2.1");
        assert_eq!(fixture.ask("www.customer.example").await, "NOERROR 192.0.2.1");
    }
}
