//! DNS cookies (RFC 7873, RFC 9018): with servers that support, demand or cannot stand them, and
//! against forgers who do not know them.

use std::collections::HashSet;
use std::net::IpAddr;

use odoh_resolver::Protocol;
use odoh_testnet::{Denial, Sent, Zone, records};
use odoh_wire::{CLIENT_COOKIE_SIZE, Edns, Message, Rcode, Rdata};

use crate::fixture::{FOUND, Fixture, Tcp, WILDCARD, empty_reply, sleep_secs};

const SERVER_COOKIE: &[u8] = b"sixteen bytes ok";

/// Adds the cookies with which a server that supports them replies to `sent`.
fn with_cookies(sent: &Sent, reply: Message) -> Message {
    let Some(cookie) = sent.query.cookie() else { return reply };
    let both = [&cookie[..CLIENT_COOKIE_SIZE], SERVER_COOKIE].concat();
    Message { edns: Some(Edns::new(true).with_cookie(both.into())), ..reply }
}

fn has_server_cookie(sent: &Sent) -> bool {
    sent.query.cookie().is_some_and(|cookie| cookie.ends_with(SERVER_COOKIE))
}

fn take_cookies_to(fixture: &Fixture, server: IpAddr) -> Vec<Rdata> {
    let sent = fixture.net.take_sent().into_iter().filter(|sent| sent.server == server);
    sent.map(|sent| sent.query.cookie().unwrap().clone()).collect()
}

/// Creates a fixture that has learnt the cookie of `a.example`'s server.
async fn with_known_cookie(tcp: Tcp) -> Fixture {
    let mut fixture = Fixture::unsigned(WILDCARD);
    fixture.restart_with(tcp);
    fixture.net.tamper(fixture.server(), |sent, reply| Some(with_cookies(sent, reply)));
    assert_eq!(fixture.ask("first.a.example").await, FOUND);
    fixture
}

#[tokio::test(start_paused = true)]
async fn each_server_gets_its_own_cookie_and_one_without_support_never_the_same_twice() {
    let zones = ["a.example", "b.example", "c.example"];
    let fixture = Fixture::with(zones.map(|apex| Zone::new(apex, WILDCARD)));
    let mut client_cookies = HashSet::new();
    for (zone, has_support) in zones.into_iter().zip([true, true, false]) {
        let server = fixture.net.server_of(zone);
        if has_support {
            fixture.net.tamper(server, |sent, reply| Some(with_cookies(sent, reply)));
        }
        for number in 0..3 {
            assert_eq!(fixture.ask(&format!("n{number}.{zone}")).await, FOUND);
        }
        let cookies = take_cookies_to(&fixture, server);
        assert_eq!(cookies[2].ends_with(SERVER_COOKIE), has_support);
        client_cookies.extend(cookies.iter().map(|cookie| cookie[..CLIENT_COOKIE_SIZE].to_vec()));
    }
    assert_eq!(client_cookies.len(), 1 + 1 + 3);
}

#[tokio::test(start_paused = true)]
async fn a_cookie_is_not_used_from_another_local_address() {
    let mut fixture = Fixture::unsigned(WILDCARD);
    let machine = fixture.restart_with(Tcp::Works);
    fixture.net.tamper(fixture.server(), |sent, reply| Some(with_cookies(sent, reply)));
    for (number, last_byte) in [1, 1, 2].into_iter().enumerate() {
        *machine.address.lock() = [192, 0, 2, last_byte].into();
        sleep_secs(2).await;
        assert_eq!(fixture.ask(&format!("n{number}.a.example")).await, FOUND);
    }
    let cookies = take_cookies_to(&fixture, fixture.server());
    assert!(cookies[1].starts_with(&cookies[0]) && cookies[1].ends_with(SERVER_COOKIE));
    assert!(cookies[2].len() == CLIENT_COOKIE_SIZE && cookies[2] != cookies[0]);
}

#[tokio::test(start_paused = true)]
async fn a_forgery_without_the_cookie_is_not_believed_and_turns_nothing_off() {
    let forgeries: [fn(Message) -> Message; 4] = [
        |reply| reply,
        |reply| Message { edns: Some(Edns::new(true).with_cookie([7; 24][..].into())), ..reply },
        |reply| Message { edns: None, ..empty_reply(Rcode::FORMERR, reply) },
        |reply| Message { question: None, edns: None, ..empty_reply(Rcode::NOERROR, reply) },
    ];
    for forge in forgeries {
        let fixture = with_known_cookie(Tcp::Works).await;
        // The forger wins every race over UDP.
        fixture.net.tamper(fixture.server(), move |sent, reply| match sent.protocol {
            Protocol::Udp => {
                Some(forge(Message { answer: records("www.a.example. A 203.0.113.66"), ..reply }))
            }
            Protocol::Tcp => Some(with_cookies(sent, reply)),
        });
        fixture.net.take_sent();
        let answer = fixture.ask("www.a.example").await;
        assert!([FOUND, "SERVFAIL EDE 22"].contains(&answer.as_str()), "{answer}");
        fixture.ask("next.a.example").await;
        assert!(fixture.net.take_sent().iter().all(has_server_cookie));
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_stops_supporting_cookies_still_answers() {
    for tcp in [Tcp::Works, Tcp::Refused, Tcp::Dropped] {
        let fixture = with_known_cookie(tcp).await;
        fixture.net.restore(fixture.server());
        assert_eq!(fixture.ask("second.a.example").await, FOUND);
        assert_eq!(fixture.resolve("third.a.example").await.cost.sends, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn badcookie_is_retried_with_the_new_cookie_and_then_over_tcp() {
    for (accepts_udp, queries) in [(true, 2), (false, 3)] {
        let fixture = Fixture::unsigned(WILDCARD);
        fixture.net.tamper(fixture.server(), move |sent, reply| {
            let accepts =
                sent.protocol == Protocol::Tcp || (accepts_udp && has_server_cookie(sent));
            let reply = if accepts { reply } else { empty_reply(Rcode::BADCOOKIE, reply) };
            Some(with_cookies(sent, reply))
        });
        assert_eq!(fixture.ask("www.a.example").await, FOUND);
        assert_eq!(fixture.take_questions_to(fixture.server()).len(), queries);
    }
}

#[tokio::test(start_paused = true)]
async fn a_signed_zone_validates_although_its_server_cannot_stand_cookies() {
    let errors = [
        Rcode::NXDOMAIN,
        Rcode::FORMERR,
        Rcode::BADVERS,
        Rcode::NOTIMP,
        Rcode::REFUSED,
        Rcode::SERVFAIL,
    ];
    for rcode in errors.map(Some).into_iter().chain([None]) {
        let fixture = Fixture::signed(Denial::Nsec, "one A 192.0.2.1\ntwo A 192.0.2.1");
        fixture.net.tamper(fixture.server(), move |sent, reply| match sent.query.cookie() {
            Some(_) if rcode == Some(Rcode::FORMERR) => {
                Some(Message { edns: None, ..empty_reply(Rcode::FORMERR, reply) })
            }
            Some(_) => Some(empty_reply(rcode?, reply)),
            None => Some(reply),
        });
        assert_eq!(fixture.ask("one.a.example").await, "NOERROR AD 192.0.2.1", "{rcode:?}");
        assert_eq!(fixture.resolve("two.a.example").await.cost.sends, 1, "{rcode:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_servers_first_nxdomain_is_confirmed_without_the_cookie() {
    let broken = Fixture::unsigned(WILDCARD);
    broken.net.tamper(broken.server(), |sent, reply| match sent.query.cookie() {
        Some(_) => Some(empty_reply(Rcode::NXDOMAIN, reply)),
        None => Some(reply),
    });
    assert_eq!(broken.ask("www.a.example").await, FOUND);

    let sound = Fixture::unsigned("");
    for (asked, queries) in [("one.a.example", 2), ("two.a.example", 1)] {
        assert_eq!(sound.ask(asked).await, "NXDOMAIN");
        assert_eq!(sound.take_questions_to(sound.server()).len(), queries);
    }
}
