//! Finding relays and targets: bootstrap resolvers, stamps and signed lists.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64;
use http::StatusCode;
use odoh_formats::{Stamp, StampKind};
use odoh_testnet::{Internet, Loopback, RecordingProxy, Respond, ScriptedResolver, Zone, records};
use odoh_transport::server::{Request, response};
use odoh_wire::{Message, Rcode, Record};
use parking_lot::Mutex;

use crate::rig::*;

/// Starts a resolver with these records under `example.`. Also returns the setting that names it.
fn bootstrap(records: &str) -> (Arc<Internet>, Loopback, String) {
    let internet = Internet::new();
    let server = internet.host(Zone::new("example", records));
    let servers = Loopback::start(&internet).unwrap();
    let setting = format!("outbound.bootstrap = ['{}']", servers.socket_of(server));
    (internet, servers, setting)
}

#[tokio::test]
async fn bootstrap_is_asked_for_our_hosts_only_and_what_it_said_is_kept() {
    let (rig, relay, target) = Rig::simple();
    let entries = [relay.entry(), target.entry()];
    // Nothing listens at the IPv6 address.
    let (internet, _servers, setting) = bootstrap("one A 127.0.0.1\none AAAA ::1");
    assert_eq!(rig.client(&setting, &entries).ask("www.example").await, ANSWERED);
    let asked: std::collections::BTreeSet<_> =
        internet.take_sent().iter().map(|sent| sent.question.name.to_string()).collect();
    assert_eq!(Vec::from_iter(asked), ["one.example.", "target.example."]);
    assert_eq!(rig.client("outbound.bootstrap = []", &entries).ask("www.example").await, ANSWERED);
}

#[tokio::test]
async fn a_saved_address_that_fails_is_looked_up_again() {
    let (rig, relay, target) = Rig::simple();
    std::fs::create_dir(rig.site.path("state")).unwrap();
    rig.site.write("state/addresses.json", r#"{"version": 1, "hosts": {"one.example": ["::1"]}}"#);
    let (_internet, _servers, setting) = bootstrap("one A 127.0.0.1");
    assert_eq!(
        rig.client(&setting, &[relay.entry(), target.entry()]).ask("www.example").await,
        ANSWERED
    );
}

#[tokio::test]
async fn each_kind_of_bad_bootstrap_resolver_is_passed_over() {
    let failing = |rcode| ScriptedResolver::start(move |reply| Some(Message { rcode, ..reply }));
    for bad in [
        failing(Rcode::NXDOMAIN),
        failing(Rcode::REFUSED),
        failing(Rcode::NOERROR),
        ScriptedResolver::start(|_| None),
        ScriptedResolver::answering("0.0.0.0"),
        // Nothing listens at these addresses.
        ScriptedResolver::answering("::1"),
        ScriptedResolver::start(|reply| {
            let forged = [127, 1, rand::random(), 1].into();
            let answer = vec![Record::address(reply.question.clone()?.name, 60, forged)];
            Some(Message { answer, ..reply })
        }),
    ] {
        let (rig, relay, target) = Rig::simple();
        let good = ScriptedResolver::answering("127.0.0.1");
        let settings = format!(
            "outbound.bootstrap = ['{}', 'tcp://{}']\nprivacy.allow_same_operator = true",
            bad.address, good.address
        );
        let client = rig.client(&settings, &[relay.entry(), target.entry()]);
        assert_eq!(client.ask("www.example").await, ANSWERED);
        let saved = std::fs::read_to_string(rig.site.path("state/addresses.json")).unwrap();
        assert!(saved.contains("127.0.0.1") && !saved.contains("::1"), "{saved}");
    }
}

#[tokio::test]
async fn an_address_that_accepts_connections_and_fails_tls_does_not_hide_the_real_one() {
    let (rig, relay, target) = Rig::simple();
    let port: u16 = relay.authority.rsplit(':').next().unwrap().parse().unwrap();
    let impostor = tokio::net::TcpListener::bind(("::1", port)).await.unwrap();
    tokio::spawn(async move { while impostor.accept().await.is_ok() {} });
    let (_internet, _servers, setting) = bootstrap("one A 127.0.0.1\none AAAA ::1");
    let client = rig.client(&setting, &[relay.entry(), target.entry()]);
    assert_eq!(client.ask("www.example").await, ANSWERED);
}

#[tokio::test]
async fn a_restart_waits_for_no_look_up_but_finds_a_target_that_has_moved_to_the_relay() {
    let (rig, relay, target) = Rig::simple();
    let entries = [relay.entry(), target.entry()];
    let (_internet, _servers, setting) = bootstrap("one A 127.0.0.1\ntarget A 127.0.0.9");
    assert_eq!(rig.client(&setting, &entries).ask("www.example").await, ANSWERED);

    let silent = ScriptedResolver::start(|_| None);
    let client = rig.client(&format!("outbound.bootstrap = ['{}']", silent.address), &entries);
    assert_eq!(client.ask("www.example").await, ANSWERED);
    drop(client);

    let (_internet, _servers, setting) = bootstrap("one A 127.0.0.1\ntarget A 127.0.0.1");
    let client = rig.client(&setting, &entries);
    for number in 0..100 {
        if client.ask(&format!("n{number}.example")).await == NO_PATH {
            return;
        }
    }
    panic!("the path is still in use");
}

#[tokio::test]
async fn a_target_cannot_give_the_relays_address_to_a_resolver_that_forwards_to_the_client() {
    let (rig, relay, target) = Rig::simple();
    // It answers for the first relay, and is still at work on the second, as if it had forwarded
    // it.
    let router = ScriptedResolver::start(|reply| {
        let name = reply.question.clone()?.name;
        let answer = records("one.example. A 127.0.0.1");
        match name.to_string().as_str() {
            "one.example." => Some(Message { answer, ..reply }),
            "two.example." => None,
            _ => Some(reply),
        }
    });
    let second = "[[relays]]\nurl = 'https://two.example/proxy'\n".to_owned();
    let setting = format!("outbound.bootstrap = ['{}']", router.address);
    let client = rig.client(&setting, &[relay.entry(), second, target.entry()]);
    assert_eq!(client.ask("www.example").await, ANSWERED);
    assert_eq!(client.ask("two.example").await, "SERVFAIL EDE 0");
    assert_eq!(target.queries(), 1);
    // Apps may ask at other times, but no cache keeps the answer.
    assert_eq!([client.ask("one.example").await, client.ask("one.example").await], [ANSWERED; 2]);
    assert_eq!(target.queries(), 3);
}

#[tokio::test]
async fn with_a_proxy_every_connection_takes_it_and_no_host_is_looked_up() {
    for (scheme, credentials) in [
        ("socks5://", ""),
        ("socks5://me:pw@", "me:pw"),
        ("http://", ""),
        ("http://me:pw@", "Basic bWU6cHc="),
    ] {
        let (rig, relay, target) = Rig::simple();
        relay.state.lock().is_third_party = true;
        let proxy = RecordingProxy::start().await;
        let (internet, _servers, setting) = bootstrap("");
        let settings = format!("{setting}\noutbound.proxy = '{scheme}{}'", proxy.address);
        let client = rig.client(&settings, &[relay.entry(), target.entry()]);
        assert_eq!(client.ask("www.example").await, ANSWERED);
        let requests = proxy.requests();
        let hosts: std::collections::BTreeSet<_> =
            requests.iter().map(|request| &request.host).collect();
        assert_eq!(Vec::from_iter(hosts), ["one.example", "target.example"]);
        assert!(requests.iter().all(|request| request.credentials == credentials));
        assert!(internet.take_sent().is_empty());
    }
}

#[tokio::test]
async fn a_relay_and_a_target_that_turn_out_to_share_an_address_are_not_paired() {
    let (rig, relay, target) = Rig::simple();
    let (_internet, _servers, setting) = bootstrap("one A 127.0.0.1\ntarget A 127.0.0.1");
    assert_eq!(
        rig.client(&setting, &[relay.entry(), target.entry()]).ask("www.example").await,
        NO_PATH
    );
    assert!(relay.state.lock().seen.is_empty());
}

fn stamp(kind: StampKind, properties: u64, authority: &str) -> Stamp {
    Stamp::new(kind, properties, authority, "/dns-query").unwrap()
}

/// Returns the pin of the first certificate in a PEM file of the rig's.
fn pin_of(rig: &Rig, file: &str) -> [u8; 32] {
    let certificate = std::fs::read_to_string(rig.site.path(file)).unwrap();
    let der = BASE64
        .decode(
            certificate
                .lines()
                .filter(|line| !line.starts_with('-'))
                .collect::<String>()
                .as_bytes(),
        )
        .unwrap();
    // A pin is the hash of the certificate's signed part, a DER sequence that starts at byte 4. Its
    // length takes one byte after 0x81, or else two.
    let signed_length = if der[5] == 0x81 {
        3 + usize::from(der[6])
    } else {
        4 + usize::from(u16::from_be_bytes([der[6], der[7]]))
    };
    let pin = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &der[4..][..signed_length]);
    pin.as_ref().try_into().unwrap()
}

#[tokio::test]
async fn a_stamp_gives_the_address_and_its_pins_must_be_on_the_verified_path() {
    let mut rig = Rig::new();
    let [leaf, root, other] =
        ["one.example.pem", "ca.pem", "two.example.pem"].map(|file| pin_of(&rig, file));
    // Certificates are public, so the relay can send anyone's after its own.
    let read = |file| std::fs::read_to_string(rig.site.path(file)).unwrap();
    rig.site.write(
        "one.example.pem",
        ["one.example.pem", "two.example.pem", "ca.pem"].map(read).concat(),
    );
    let target = rig.target();
    let relay = rig.relay();
    for (pins, outcome) in
        [(vec![[0; 32], leaf], ANSWERED), (vec![root], ANSWERED), (vec![other], NO_PATH)]
    {
        let mut first = stamp(StampKind::Relay, 0, &relay.authority);
        first.address = Some([127, 0, 0, 1].into());
        first.certificate_pins = pins;
        let entries = [format!(
            "[[relays]]\nurl = '{first}'\n[[targets]]\nurl = '{}'",
            stamp(StampKind::Target, 0, &target.authority)
        )];
        assert_eq!(
            rig.client("outbound.bootstrap = []", &entries).ask("www.example").await,
            outcome
        );
    }
}

/// Returns a server list and its signature, in minisign's legacy mode.
fn signed_list(key: &Ed25519KeyPair, timestamp: u32, stamps: &[Stamp]) -> [String; 2] {
    let entries: String = (1..)
        .zip(stamps)
        .map(|(n, stamp)| format!("## entry-{n}\nText.\n// {stamp}\n{stamp}\n\n"))
        .collect();
    let list = format!("# List\n\n## broken\nsdns://BQ!!\n\n{entries}");
    let signature = key.sign(list.as_bytes());
    let comment = format!("timestamp:{timestamp}");
    let first = BASE64.encode(&[b"Edkey-id-1", signature.as_ref()].concat());
    let second =
        BASE64.encode(key.sign(&[signature.as_ref(), comment.as_bytes()].concat()).as_ref());
    [list, format!("untrusted comment: test\n{first}\ntrusted comment: {comment}\n{second}\n")]
}

#[tokio::test]
async fn a_list_is_filtered_kept_and_changed_only_by_a_newer_signed_one() {
    let mut rig = Rig::new();
    let good = rig.target();
    let logging = rig.target();
    let next = rig.target();
    let relay = rig.relay();
    let key = Ed25519KeyPair::generate().unwrap();
    let listing = |target: &Target| {
        let targets = [
            stamp(
                StampKind::Target,
                Stamp::DNSSEC | Stamp::NO_LOGS | Stamp::NO_FILTER,
                &target.authority,
            ),
            stamp(StampKind::Target, Stamp::DNSSEC | Stamp::NO_FILTER, &logging.authority),
        ];
        [&targets[..], &[stamp(StampKind::Relay, Stamp::NO_LOGS, &relay.authority)]].concat()
    };
    struct Served {
        files: [String; 2],
        requests: usize,
    }
    let files = signed_list(&key, 2, &listing(&good));
    let served = Arc::new(Mutex::new(Served { files, requests: 0 }));
    let shared = served.clone();
    let server = rig.site.serve(
        "auth.example",
        Respond(move |request: Request, _| {
            let Served { files, requests } = &mut *shared.lock();
            *requests += 1;
            let body = files[usize::from(request.uri().path().ends_with(".minisig"))].clone();
            std::future::ready(response(StatusCode::OK, None, body.into()))
        }),
    );
    let public_key = BASE64.encode(&[b"Edkey-id-1", key.public_key().as_ref()].concat());
    let entries = [format!(
        "[[lists]]\nsources = ['https://{server}/list.md']\nminisign_key = '{public_key}'\nrefresh_every = '1s'"
    )];
    let publish = async |files| {
        *served.lock() = Served { files, requests: 0 };
        // Two refreshes, of two files each, show that the first has been dealt with.
        for _ in 0..200 {
            if served.lock().requests >= 4 {
                return;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        panic!("the list is not being refreshed");
    };

    let client = rig.client("", &entries);
    assert!(client.recovers().await);
    publish(signed_list(&key, 1, &listing(&next))).await;
    publish(signed_list(&Ed25519KeyPair::generate().unwrap(), 3, &listing(&next))).await;
    assert!(
        client.recovers().await
            && rig.client("", &entries).ask("restarted.example").await == ANSWERED
    );
    assert_eq!(next.queries(), 0);
    publish(signed_list(&key, 3, &listing(&next))).await;
    assert_eq!(client.ask("moved.example").await, ANSWERED);
    assert_eq!((next.queries(), logging.queries()), (1, 0));
}

#[tokio::test]
async fn listed_servers_can_be_chosen_and_excluded_by_name() {
    let mut rig = Rig::new();
    let targets = [rig.target(), rig.target(), rig.target()];
    let relay = rig.relay();
    let key = Ed25519KeyPair::generate().unwrap();
    let stamps = targets.each_ref().map(|target| stamp(StampKind::Target, 7, &target.authority));
    let [list, signature] = signed_list(&key, 1, &stamps);
    rig.site.write("list.md", list);
    rig.site.write("list.md.minisig", signature);
    let public_key = BASE64.encode(&[b"Edkey-id-1", key.public_key().as_ref()].concat());
    for (choice, is_used) in [
        ("only = ['Entry-2']", [false, true, false]),
        ("exclude = ['entry-2', 'entry-3']", [true, false, false]),
        ("only = ['entry-*']\nexclude = ['entry-1']", [false, true, true]),
    ] {
        let list =
            format!("[[lists]]\nsources = ['list.md']\nminisign_key = '{public_key}'\n{choice}");
        let client = rig.client("", &[relay.entry(), list]);
        for number in 0..40 {
            assert_eq!(client.ask(&format!("n{number}.example")).await, ANSWERED);
        }
        let queries =
            targets.each_ref().map(|target| std::mem::take(&mut target.state.lock().queries));
        assert_eq!(queries.map(|queries| !queries.is_empty()), is_used, "{choice}");
    }
}
