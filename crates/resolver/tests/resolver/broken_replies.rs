//! Replies that are garbled, cut short, late, or not what they should be.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_resolver::Protocol;
use odoh_testnet::{Denial, Sent, Zone, name, records};
use odoh_wire::{Flags, Message, Rcode, Record, Rtype};

use crate::fixture::{FOUND, Fixture, Tcp, WILDCARD, WWW, empty_reply};

/// Ways to make a reply useless: a record that cannot be decoded, and two kinds of bare header.
const GARBLINGS: [fn(Message) -> Message; 3] = [
    |reply| Message { additional: vec![Record::new(name("."), Rtype::A, 1, vec![1])], ..reply },
    |reply| Message { question: None, edns: None, ..empty_reply(Rcode::NOERROR, reply) },
    |reply| Message { question: None, edns: None, ..empty_reply(Rcode::SERVFAIL, reply) },
];

fn truncated(reply: Message) -> Message {
    Message { flags: reply.flags | Flags::TC, ..empty_reply(Rcode::NOERROR, reply) }
}

#[tokio::test(start_paused = true)]
async fn a_garbled_reply_is_retried_without_edns_or_over_tcp() {
    let with_edns: fn(&Sent) -> bool = |sent| sent.query.edns.is_some();
    let over_udp: fn(&Sent) -> bool = |sent| sent.protocol == Protocol::Udp;
    let bare_truncation: fn(Message) -> Message =
        |reply| Message { question: None, edns: None, ..truncated(reply) };
    let cases = GARBLINGS.into_iter().flat_map(|garble| {
        [(garble, with_edns, false), (garble, over_udp, false), (garble, over_udp, true)]
    });
    for (garble, is_garbled, is_signed) in cases.chain([(bare_truncation, over_udp, true)]) {
        let (fixture, expected) = match is_signed {
            true => (Fixture::signed(Denial::Nsec, WWW), "NOERROR AD 192.0.2.1"),
            false => (Fixture::unsigned(WWW), FOUND),
        };
        fixture.net.tamper(fixture.server(), move |sent, reply| {
            Some(if is_garbled(sent) { garble(reply) } else { reply })
        });
        assert_eq!(fixture.ask_timed("www.a.example").await, (expected.into(), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_garbles_everything_gets_few_queries() {
    for garble in GARBLINGS.into_iter().chain([truncated as _]) {
        let fixture = Fixture::unsigned(WWW);
        fixture.net.tamper(fixture.server(), move |_, reply| Some(garble(reply)));
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
        let asked = fixture.take_questions_to(fixture.server());
        assert!(asked.iter().filter(|asked| asked.starts_with("www")).count() <= 4);
    }
}

#[tokio::test(start_paused = true)]
async fn a_truncated_reply_from_a_server_without_tcp_is_retried_over_udp() {
    for tcp in [Tcp::Refused, Tcp::Dropped] {
        let mut fixture = Fixture::unsigned(WWW);
        fixture.restart_with(tcp);
        let has_truncated = AtomicBool::new(false);
        fixture.net.tamper(fixture.server(), move |_, reply| {
            Some(if has_truncated.swap(true, Relaxed) { reply } else { truncated(reply) })
        });
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_taken_whenever_it_comes_within_the_questions_time() {
    // A late reply to a minimised query counts too, if it is a referral.
    for (slow_zone, millis) in [("a.example", 2_200), ("a.example", 7_900), ("example", 7_000)] {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        fixture.net.delay(fixture.net.server_of(slow_zone), Duration::from_millis(millis));
        let outcome = fixture.ask_timed("www.a.example").await;
        assert_eq!(outcome, ("NOERROR AD 192.0.2.1".into(), millis.into()));
    }
    let fixture = Fixture::unsigned(WWW);
    fixture.net.delay(fixture.server(), Duration::from_millis(8_100));
    assert_eq!(fixture.ask_timed("www.a.example").await, ("SERVFAIL EDE 22".into(), 8_000));
}

#[tokio::test(start_paused = true)]
async fn a_denial_without_aa_is_believed_only_if_no_server_gives_better() {
    let denials: [fn(Message) -> Message; 3] = [
        |reply| empty_reply(Rcode::NXDOMAIN, reply),
        |reply| empty_reply(Rcode::NOERROR, reply),
        |reply| Message {
            authority: records("a.example. SOA a. b. 1 2 3 4 900"),
            ..empty_reply(Rcode::NOERROR, reply)
        },
    ];
    for (deny, if_alone) in denials.into_iter().zip(["NXDOMAIN", "NOERROR", "NOERROR"]) {
        let fixture = Fixture::unsigned(WILDCARD);
        for _ in 0..4 {
            let lame = fixture.net.add_server("a.example");
            fixture
                .net
                .tamper(lame, move |_, reply| Some(Message { flags: Flags::QR, ..deny(reply) }));
        }
        fixture.net.delay(fixture.server(), Duration::from_millis(1_500));
        for number in 0..5 {
            assert_eq!(fixture.ask(&format!("n{number}.a.example")).await, FOUND);
        }
        fixture.net.silence(fixture.server());
        assert_eq!(fixture.ask("last.a.example").await, if_alone);
    }
}

#[tokio::test(start_paused = true)]
async fn a_referral_is_followed_despite_an_soa_or_a_wrong_response_code() {
    for rcode in [Rcode::NOERROR, Rcode::NXDOMAIN, Rcode::SERVFAIL, Rcode::REFUSED] {
        for (soa, flags) in
            [("", Flags::QR), ("a.example. SOA a. b. 1 2 3 4 9", Flags::QR | Flags::AA)]
        {
            let fixture =
                Fixture::with([Zone::new("a.example", ""), Zone::new("lb.a.example", WWW)]);
            fixture.net.tamper(fixture.server(), move |_, mut reply| {
                reply.authority.extend(records(soa));
                Some(Message { rcode, flags, ..reply })
            });
            assert_eq!(fixture.ask("www.lb.a.example").await, FOUND, "{rcode} {soa}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_denial_from_a_child_zone_on_the_same_server_is_no_referral() {
    let fixture = Fixture::unsigned("www.sub A 192.0.2.1");
    fixture.tamper_with("www.sub.a.example MX", |reply| {
        reply.authority =
            records("sub.a.example. SOA a. b. 1 2 3 4 9\nsub.a.example. NS gone.example.");
    });
    assert_eq!(fixture.ask("www.sub.a.example MX").await, "NOERROR");
}

#[tokio::test(start_paused = true)]
async fn an_authoritative_empty_answer_is_nodata_only_in_an_unsigned_zone() {
    for authority in [
        "example. NS ns.example.",
        "example. SOA a. b. 1 2 3 4 9\nexample. NS ns.example.",
        ". SOA a. b. 1 2 3 4 9\n. NS ns.",
        "b.example. NS ns.b.example.",
        "other.a.example. SOA a. b. 1 2 3 4 9",
    ] {
        for (fixture, expected) in [
            (Fixture::unsigned(WWW), "NOERROR"),
            (Fixture::signed(Denial::Nsec, WWW), "SERVFAIL EDE 12"),
        ] {
            fixture.tamper_with("www.a.example AAAA", move |reply| {
                reply.authority = records(authority)
            });
            assert_eq!(fixture.ask("www.a.example AAAA").await, expected, "{authority}");
        }
    }
}

fn self_referral(flags: Flags, reply: Message) -> Message {
    let authority = records("a.example. NS ns.a.example.");
    Message { flags, authority, ..empty_reply(Rcode::NOERROR, reply) }
}

#[tokio::test(start_paused = true)]
async fn the_zones_own_ns_set_is_nodata_only_from_a_server_that_has_the_zone() {
    for (answered, expected) in
        [(Some(Rtype::SOA), "NOERROR"), (Some(Rtype::A), "NOERROR"), (None, "SERVFAIL EDE 22")]
    {
        let fixture = Fixture::unsigned(WWW);
        fixture.net.tamper(fixture.server(), move |sent, reply| {
            let is_answered = Some(sent.question.rtype) == answered;
            Some(if is_answered { reply } else { self_referral(Flags::QR, reply) })
        });
        assert_eq!(fixture.ask("www.a.example AAAA").await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_listed_resolver_is_asked_with_rd_only_as_a_last_resort() {
    let refusals: [fn(Message) -> Message; 3] = [
        |reply| self_referral(Flags::QR, reply),
        |reply| empty_reply(Rcode::REFUSED, reply),
        |reply| empty_reply(Rcode::NOERROR, reply),
    ];
    for refuse in refusals {
        for has_other_server in [false, true] {
            let fixture = Fixture::unsigned(WILDCARD);
            if has_other_server {
                fixture.net.add_server("a.example");
            }
            fixture.net.tamper(fixture.server(), move |sent, reply| {
                let reply = if sent.query.flags.has(Flags::RD) { reply } else { refuse(reply) };
                Some(Message { flags: Flags::QR | Flags::RA, ..reply })
            });
            for asked in ["one.a.example", "two.deep.a.example"] {
                assert_eq!(fixture.ask(asked).await, FOUND);
            }
            let used_rd =
                fixture.net.take_sent().iter().any(|sent| sent.query.flags.has(Flags::RD));
            assert_eq!(used_rd, !has_other_server);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_authoritative_denial_with_a_stray_ns_record_delegates_nothing() {
    for (rcode, expected) in [(Rcode::NOERROR, "NOERROR"), (Rcode::NXDOMAIN, "NXDOMAIN")] {
        let fixture = Fixture::unsigned(WWW);
        fixture.tamper_with("www.a.example AAAA", move |reply| {
            reply.rcode = rcode;
            reply.authority.extend(records("www.a.example. NS gone.example."));
        });
        assert_eq!(fixture.ask("www.a.example AAAA").await, expected);
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_answers_only_over_tcp_is_never_held_down() {
    let fixture = Fixture::unsigned(WILDCARD);
    fixture.net.tamper(fixture.server(), |sent, reply| {
        Some(if sent.protocol == Protocol::Udp { GARBLINGS[0](reply) } else { reply })
    });
    for number in 0..20 {
        assert_eq!(fixture.ask(&format!("n{number}.a.example")).await, FOUND);
    }
}

#[tokio::test(start_paused = true)]
async fn an_only_server_gets_three_tries_after_errors() {
    for rcode in [Rcode::SERVFAIL, Rcode::REFUSED] {
        for (errors, expected) in [(2, FOUND), (3, "SERVFAIL EDE 22")] {
            let fixture = Fixture::unsigned(WWW);
            let replies = AtomicU32::new(0);
            fixture.tamper_with("www.a.example", move |reply| {
                if replies.fetch_add(1, Relaxed) < errors {
                    *reply = empty_reply(rcode, reply.clone());
                }
            });
            assert_eq!(fixture.ask("www.a.example").await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn records_that_come_with_nxdomain_are_a_last_resort() {
    let fixture = Fixture::unsigned(WWW);
    fixture.tamper_with("www.a.example", |reply| reply.rcode = Rcode::NXDOMAIN);
    assert_eq!(fixture.ask("www.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_has_answered_before_is_awaited_however_soon_a_lame_one_denies() {
    let fixture = Fixture::unsigned(WILDCARD);
    let lame = fixture.net.add_server("a.example");
    fixture.net.tamper(lame, |_, reply| {
        Some(Message { flags: Flags::QR, ..empty_reply(Rcode::NXDOMAIN, reply) })
    });
    assert_eq!(fixture.ask("first.a.example").await, FOUND);
    fixture.net.delay(fixture.server(), Duration::from_secs(7));
    assert_eq!(fixture.ask("second.a.example").await, FOUND);
}

#[tokio::test(start_paused = true)]
async fn minimisation_does_not_use_up_the_time_at_a_slow_server() {
    for millis in [900, 2_200] {
        let fixture = Fixture::unsigned(WILDCARD);
        fixture.net.delay(fixture.server(), Duration::from_millis(millis));
        for label in ["x.", "y."] {
            assert_eq!(fixture.ask(&(label.repeat(20) + "a.example")).await, FOUND);
        }
    }
}
