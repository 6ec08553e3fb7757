//! The answer pipeline and its listeners, over an upstream that the test scripts.

#![cfg(test)]

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_daemon::{ConfigFile, Running};
use odoh_dns_service::config::{Access, Cache, Filter};
use odoh_dns_service::{Lookup, Service, Settings, Upstream, serve_dns};
use odoh_policy::SpecialUse;
use odoh_resolver::{Protocol, Sockets, Transport, read_framed, write_framed};
use odoh_testnet::{question, records};
use odoh_wire::{Answer, Edns, ErrorCode, Flags, MAX_MESSAGE_SIZE, Message, Rcode};
use parking_lot::Mutex;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Notify;
use tokio::time::sleep;

const SOA: &str = "a.example. 60 SOA ns. me. 1 1 1 1 60";

#[derive(Default)]
struct Script {
    answer: Mutex<Answer>,
    /// The `min_ttl_left` of each call to the upstream.
    calls: Mutex<Vec<u32>>,
    /// Names under `held.` wait for this.
    release: Notify,
}

struct Scripted(Arc<Script>);

impl Upstream for Scripted {
    async fn resolve(&self, lookup: &Lookup, min_ttl_left: u32) -> Answer {
        let Self(script) = self;
        script.calls.lock().push(min_ttl_left);
        if lookup.question.name.to_string().ends_with("held.") {
            script.release.notified().await;
        }
        script.answer.lock().clone()
    }
}

struct Fixture {
    script: Arc<Script>,
    service: Arc<Service<Scripted>>,
}

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct Config {
    cache: Cache,
    filter: Filter,
    access: Access,
}

fn query(asked: &str) -> Message {
    Message::query(7, Flags::RD | Flags::AD, question(asked), Some(Edns::new(false)))
}

fn summary(reply: &Message) -> String {
    let mut words = vec![reply.rcode.to_string()];
    words.extend(
        [(Flags::AD, "AD"), (Flags::TC, "TC")]
            .iter()
            .filter(|(flag, _)| reply.flags.has(*flag))
            .map(|&(_, name)| name.into()),
    );
    words.extend(reply.answer.iter().map(|record| format!("{}/{}", record.rtype, record.ttl)));
    words.extend(
        reply
            .edns
            .iter()
            .filter_map(Edns::extended_error)
            .map(|error| format!("EDE {}", error.code.0)),
    );
    words.join(" ")
}

impl Fixture {
    fn new(config: &str, answer: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("ads"), "0.0.0.0 ads.example\ntracker.example").unwrap();
        std::fs::write(folder.path().join("wanted"), "shop.example").unwrap();
        let file = ConfigFile::new(&folder.path().join("test.toml"), config);
        let Config { cache, filter, access } = file.parse().unwrap();
        let settings =
            Settings::load(&file, cache, &filter, access, SpecialUse::standard()).unwrap();
        let script = Arc::<Script>::default();
        let fixture = Self { service: Service::new(Scripted(script.clone()), settings), script };
        fixture.will_answer(Answer {
            authentic: true,
            records: records(answer),
            ..Answer::default()
        });
        fixture
    }

    fn will_answer(&self, answer: Answer) {
        *self.script.answer.lock() = answer;
    }

    fn will_fail(&self, code: ErrorCode) {
        self.will_answer(Answer::error(Rcode::SERVFAIL, code.because("")));
    }

    async fn send(&self, query: Message) -> String {
        let reply = self.service.answer(&query.encode(512), 10_000).await.unwrap();
        summary(&Message::decode(&reply).unwrap())
    }

    async fn ask(&self, asked: &str) -> String {
        self.send(query(asked)).await
    }

    fn calls(&self) -> usize {
        self.script.calls.lock().len()
    }

    fn listen(&self, address: &str) -> (Running, SocketAddr) {
        let mut running = Running::default();
        serve_dns(&self.service, &[address.parse().unwrap()], &mut running).unwrap();
        let address = running.listeners.dns[0];
        (running, address)
    }
}

async fn advance(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

#[tokio::test(start_paused = true)]
async fn answers_are_cached_and_age_negative_ones_too() {
    let fixture = Fixture::new("", "a.example. 100 A 192.0.2.1");
    assert_eq!(fixture.ask("a.example").await, "NOERROR AD A/100");
    fixture.will_answer(Answer {
        rcode: Rcode::NXDOMAIN,
        authority: records(SOA),
        ..Answer::default()
    });
    fixture.ask("no.a.example").await;
    advance(40).await;
    assert_eq!(
        [fixture.ask("A.example").await, fixture.ask("no.a.example").await],
        ["NOERROR AD A/60", "NXDOMAIN"]
    );
    assert_eq!(fixture.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_cached_without_a_ttl_an_soa_or_a_cache() {
    for (config, answer) in [
        ("", "a.example. 0 A 192.0.2.1"),
        ("", ""),
        ("cache.size = '0MiB'", "a.example. A 192.0.2.1"),
    ] {
        let fixture = Fixture::new(config, answer);
        assert_eq!(fixture.ask("a.example").await, fixture.ask("a.example").await);
        assert_eq!(fixture.calls(), 2, "{config} {answer}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_cache_is_bounded_in_bytes() {
    let fixture = Fixture::new(
        "cache.size = '100KiB'",
        &format!("a.example. TXT {0} {0} {0} {0}", "x".repeat(255)),
    );
    for _ in 0..2 {
        for number in 0..500 {
            fixture.ask(&format!("n{number}.example TXT")).await;
        }
    }
    assert!(fixture.calls() >= 500 + 400);
}

#[tokio::test(start_paused = true)]
async fn do_cd_and_ad_each_shape_the_reply() {
    let signed = "a.example. A 192.0.2.1\na.example. RRSIG A 15 2 300 20300101000000 20200101000000 1 a.example. AAAA";
    let fixture = Fixture::new("", signed);
    let with = |flags, dnssec_ok| Message {
        flags,
        edns: Some(Edns::new(dnssec_ok)),
        ..query("a.example")
    };
    assert_eq!(fixture.send(with(Flags::RD, false)).await, "NOERROR A/300");
    assert_eq!(fixture.send(with(Flags::AD, false)).await, "NOERROR AD A/300");
    assert_eq!(fixture.send(with(Flags::RD, true)).await, "NOERROR AD A/300 RRSIG/300");
    fixture
        .will_answer(Answer { records: records("b.example. A 203.0.113.66"), ..Answer::default() });
    fixture.send(Message { flags: Flags::CD, ..query("b.example") }).await;
    fixture.will_fail(ErrorCode::BOGUS);
    assert_eq!(fixture.ask("b.example").await, "SERVFAIL EDE 6");
}

#[tokio::test(start_paused = true)]
async fn only_a_hit_near_expiry_starts_one_prefetch() {
    for (config, calls) in [("", 2), ("cache.prefetch = false", 1)] {
        let fixture = Fixture::new(config, "a.example. 100 A 192.0.2.1");
        fixture.ask("a.example").await;
        advance(79).await;
        fixture.ask("a.example").await;
        advance(16).await;
        assert_eq!(fixture.calls(), 1);
        assert_eq!(
            [fixture.ask("a.example").await, fixture.ask("a.example").await],
            ["NOERROR AD A/5"; 2]
        );
        advance(1).await;
        assert_eq!(*fixture.script.calls.lock(), [0, 7][..calls]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_answer_covers_an_outage_for_a_day_without_ad() {
    let fixture = Fixture::new("", "a.example. 100 A 192.0.2.1");
    fixture.ask("a.example").await;
    fixture.will_answer(Answer {
        rcode: Rcode::NXDOMAIN,
        authority: records(SOA),
        ..Answer::default()
    });
    fixture.ask("no.a.example").await;
    fixture.will_fail(ErrorCode::NO_REACHABLE_AUTHORITY);
    advance(100).await;
    assert_eq!(fixture.ask("no.a.example").await, "NXDOMAIN EDE 19");
    for (wait, calls) in [(0, 4), (4, 4), (1, 5)] {
        advance(wait).await;
        assert_eq!(
            (fixture.ask("a.example").await.as_str(), fixture.calls()),
            ("NOERROR A/30 EDE 3", calls)
        );
    }
    advance(86_400).await;
    assert_eq!(fixture.ask("a.example").await, "SERVFAIL EDE 22");
}

#[tokio::test(start_paused = true)]
async fn a_slow_refresh_serves_stale_and_still_updates_the_cache() {
    let fixture = Fixture::new("", "a.held. 100 A 192.0.2.1");
    fixture.script.release.notify_one();
    fixture.ask("a.held").await;
    advance(100).await;
    assert_eq!(fixture.ask("a.held").await, "NOERROR A/30 EDE 3");
    fixture.script.release.notify_one();
    advance(1).await;
    assert_eq!(fixture.ask("a.held").await, "NOERROR AD A/99");
}

#[tokio::test(start_paused = true)]
async fn no_stale_answer_when_serve_stale_is_off_or_the_refresh_is_bogus() {
    for (config, code) in
        [("cache.serve_stale = false", ErrorCode::NETWORK_ERROR), ("", ErrorCode::NSEC_MISSING)]
    {
        let fixture = Fixture::new(config, "a.example. 100 A 192.0.2.1");
        fixture.ask("a.example").await;
        fixture.will_fail(code);
        advance(100).await;
        assert_eq!(fixture.ask("a.example").await, format!("SERVFAIL EDE {}", code.0));
        fixture.will_fail(ErrorCode::NETWORK_ERROR);
        assert_eq!(fixture.ask("a.example").await, "SERVFAIL EDE 23");
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_answer_has_one_call_and_a_thousand_waiters_at_most() {
    let fixture = Fixture::new("", "a.held. A 192.0.2.1");
    let release = async {
        advance(1).await;
        fixture.script.release.notify_waiters();
    };
    let (replies, ()) = tokio::join!(join_all((0..1_500).map(|_| fixture.ask("a.held"))), release);
    assert_eq!(
        (replies.iter().filter(|reply| reply.starts_with("NOERROR")).count(), fixture.calls()),
        (1_000, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_question_evicts_a_slow_one_at_the_in_flight_limit() {
    let fixture = Fixture::new("", "a.example. A 192.0.2.1");
    for number in 0..5_000 {
        let service = fixture.service.clone();
        let packet = query(&format!("n{number}.held")).encode(512);
        tokio::spawn(async move { service.answer(&packet, 512).await });
    }
    advance(1).await;
    assert_eq!(
        (fixture.calls(), fixture.ask("a.example").await.as_str()),
        (4_096, "NOERROR AD A/300")
    );
}

#[tokio::test(start_paused = true)]
async fn a_blocked_name_is_blocked_through_any_alias_cached_or_not() {
    let config = "filter = { block = ['ads'], allow = ['wanted'] }";
    let fixture = Fixture::new(config, "");
    assert_eq!(
        (fixture.ask("ADS.example").await.as_str(), fixture.calls()),
        ("NXDOMAIN EDE 15", 0)
    );
    for (asked, alias) in [
        ("A", "CNAME x.tracker.example."),
        ("A", "DNAME tracker.example."),
        ("HTTPS", "HTTPS 0 ads.example."),
    ] {
        let fixture = Fixture::new(config, &format!("a.example. {alias}\nx.example. A 192.0.2.1"));
        for _ in 0..2 {
            assert_eq!(fixture.ask(&format!("a.example {asked}")).await, "NXDOMAIN EDE 15");
        }
        assert!(fixture.ask(&format!("shop.example {asked}")).await.starts_with("NOERROR AD"));
    }
}

#[tokio::test(start_paused = true)]
async fn rebinding_protection_covers_four_types_and_leaves_bogus_alone() {
    for private in [
        "A 10.0.0.1",
        "AAAA ::ffff:127.0.0.1",
        "SVCB 1 . ipv4hint=192.168.0.1",
        "HTTPS 1 . ipv6hint=fd00::1",
    ] {
        let fixture =
            Fixture::new("filter.rebind_protection = true", &format!("a.example. {private}"));
        assert_eq!(
            fixture.ask(&format!("a.example {}", private.split(' ').next().unwrap())).await,
            "NOERROR EDE 15"
        );
    }
    let fixture = Fixture::new(
        "filter.rebind_protection = true",
        "a.example. A 9.9.9.9\na.example. A 0.0.0.0",
    );
    assert_eq!(fixture.ask("a.example").await, "NOERROR A/300 EDE 15");
    fixture.will_fail(ErrorCode::BOGUS);
    assert_eq!(fixture.ask("b.example").await, "SERVFAIL EDE 6");
}

#[tokio::test(start_paused = true)]
async fn what_is_not_for_the_upstream_never_reaches_it() {
    let fixture = Fixture::new("", "");
    let mut chaos = query("version.bind TXT");
    chaos.question.as_mut().unwrap().class.0 = 3;
    assert_eq!(fixture.send(chaos).await, "REFUSED EDE 21");
    assert_eq!(fixture.ask("a.example AXFR").await, "REFUSED EDE 21");
    assert_eq!(fixture.ask("a.example TYPE128").await, "FORMERR EDE 30");
    assert_eq!(fixture.ask("localhost").await, "NOERROR A/10800");
    assert_eq!(fixture.calls(), 0);
}

fn text_records(count: usize) -> String {
    (0..count).map(|n| format!("a.example. TXT {n}{}\n", "x".repeat(200))).collect()
}

#[tokio::test]
async fn a_large_answer_is_truncated_over_udp_and_is_servfail_over_odoh() {
    let fixture = Fixture::new("", &text_records(4));
    let (_running, address) = fixture.listen("127.0.0.1:0");
    let sockets = Sockets::default();
    for (size, protocol, is_cut) in [
        (None, Protocol::Udp, true),
        (Some(800), Protocol::Udp, true),
        (Some(1_000), Protocol::Udp, false),
        (None, Protocol::Tcp, false),
    ] {
        let sized = Message {
            edns: size.map(|udp_size| Edns { udp_size, ..Edns::new(false) }),
            ..query("a.example TXT")
        };
        let reply = sockets.exchange(address, protocol, &sized).await.unwrap();
        assert_eq!(
            (reply.flags.has(Flags::TC), reply.answer.is_empty()),
            (is_cut, is_cut),
            "{size:?}"
        );
    }
    assert_eq!(Fixture::new("", &text_records(50)).ask("a.example TXT").await, "SERVFAIL EDE 0");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_wildcard_socket_replies_from_the_address_that_was_asked() {
    let (_running, address) = Fixture::new("", "a.example. A 192.0.2.1").listen("0.0.0.0:0");
    let app = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let asked = SocketAddr::from(([127, 0, 0, 7], address.port()));
    app.send_to(&query("a.example").encode(512), asked).await.unwrap();
    assert_eq!(app.recv_from(&mut [0; 512]).await.unwrap().1, asked);
}

#[tokio::test]
async fn a_client_outside_the_allowed_networks_is_refused() {
    let (_running, address) =
        Fixture::new("access.dns_networks = ['10.0.0.0/8']", "").listen("127.0.0.1:0");
    let reply =
        Sockets::default().exchange(address, Protocol::Udp, &query("a.example")).await.unwrap();
    assert_eq!(summary(&reply), "REFUSED EDE 18");
}

#[tokio::test]
async fn tcp_replies_do_not_wait_for_each_other_and_follow_a_half_close() {
    let fixture = Fixture::new("", "a.example. A 192.0.2.1");
    let (_running, address) = fixture.listen("127.0.0.1:0");
    let mut stream = TcpStream::connect(address).await.unwrap();
    for (id, asked) in [(1, "a.held"), (2, "a.example")] {
        write_framed(&mut stream, &Message { id, ..query(asked) }.encode(MAX_MESSAGE_SIZE))
            .await
            .unwrap();
    }
    tokio::io::AsyncWriteExt::shutdown(&mut stream).await.unwrap();
    for id in [2, 1] {
        assert_eq!(Message::decode(&read_framed(&mut stream).await.unwrap()).unwrap().id, id);
        fixture.script.release.notify_one();
    }
}

#[tokio::test]
async fn garbage_gets_formerr_or_silence_and_service_goes_on() {
    let (_running, address) = Fixture::new("", "a.example. A 192.0.2.1").listen("127.0.0.1:0");
    let app = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let whole = query("a.example").encode(512);
    for length in 0..=whole.len() {
        app.send_to(&whole[..length], address).await.unwrap();
        let mut stream = TcpStream::connect(address).await.unwrap();
        write_framed(&mut stream, &whole[..length]).await.unwrap();
        let expected = (length >= 12).then_some(if length < whole.len() {
            Rcode::FORMERR
        } else {
            Rcode::NOERROR
        });
        assert_eq!(
            read_framed(&mut stream).await.ok().map(|reply| Message::decode(&reply).unwrap().rcode),
            expected
        );
        if let Some(expected) = expected {
            let mut reply = Vec::with_capacity(512);
            app.recv_buf(&mut reply).await.unwrap();
            assert_eq!(Message::decode(&reply).unwrap().rcode, expected);
        }
    }
}
