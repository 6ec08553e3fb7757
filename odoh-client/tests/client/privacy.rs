//! What leaves the client, and to whom.

use http::Method;
use odoh_daemon::ConfigFile;
use odoh_testnet::question;
use odoh_wire::{Edns, Flags, Message};
use tokio::net::UdpSocket;

use crate::rig::*;

#[tokio::test]
async fn whatever_the_app_sent_one_shape_leaves_and_the_app_gets_its_own_back() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client("", &[relay.entry(), target.entry()]);
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let subnet_and_cookie =
        vec![(8, vec![0, 1, 24, 0, 198, 51, 100].into()), (10, vec![7; 8].into())];
    let longest = format!("{0}.{0}.{0}.{1}", "x".repeat(63), "y".repeat(61));
    for (name, flags, edns) in [
        ("a.example", Flags::NONE, None),
        (
            "b.example",
            Flags::RD | Flags::CD | Flags(0x40),
            Some(Edns { udp_size: 1_400, options: subnet_and_cookie, ..Edns::new(false) }),
        ),
        (&longest, Flags::RD, Some(Edns::new(true))),
    ] {
        let mut packet = Message::query(0xbeef, flags, question(name), edns.clone()).encode(512);
        // The name's first letter follows the 12-byte header and a length byte.
        packet[13].make_ascii_uppercase();
        socket.send_to(&packet, client.address()).await.unwrap();
        let mut reply = Vec::with_capacity(1_232);
        socket.recv_buf(&mut reply).await.unwrap();
        let dnssec_ok = edns.map(|edns| edns.dnssec_ok);
        assert_eq!((&reply[..2], reply[13]), (&packet[..2], packet[13]));
        assert_eq!(Message::decode(&reply).unwrap().edns, dnssec_ok.map(Edns::new));

        let seen = target.state.lock().queries.pop().unwrap();
        let fixed = Edns { udp_size: 4_096, ..Edns::new(dnssec_ok == Some(true)) };
        let rebuilt = Message::query(
            0,
            Flags::RD | Flags::AD | (flags & Flags::CD),
            question(name),
            Some(fixed),
        );
        assert_eq!((seen.body_length, seen.dns, seen.headers.len()), (473, rebuilt.encode(512), 4));
    }
    for SeenRequest { method, headers, .. } in &relay.state.lock().seen {
        let mut names: Vec<_> = headers.keys().map(|name| name.as_str()).collect();
        names.sort_unstable();
        let expected = ["accept", "cache-control", "content-length", "content-type"];
        assert_eq!(names, expected[..if method == Method::POST { 4 } else { 0 }]);
    }
}

#[tokio::test]
async fn local_names_and_cached_answers_never_leave() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client("", &[relay.entry(), target.entry()]);
    for (asked, answer) in [
        ("printer", "NXDOMAIN"),
        ("com AAAA", "NOERROR"),
        ("nas.local", "NXDOMAIN"),
        ("secret.onion", "NXDOMAIN"),
        ("localhost", "NOERROR 127.0.0.1"),
        ("4.1.168.192.in-addr.arpa PTR", "NXDOMAIN"),
        ("www.example", ANSWERED),
        ("WWW.example", ANSWERED),
    ] {
        assert_eq!(client.ask(asked).await, answer, "{asked}");
    }
    assert_eq!(target.queries(), 1);
}

#[tokio::test]
async fn a_reply_to_another_question_is_no_answer() {
    let (rig, relay, target) = Rig::simple();
    target.state.lock().alter = Some(|reply| reply.question = Some(question("other.example")));
    assert_eq!(rig.client("", &[relay.entry(), target.entry()]).ask("www.example").await, NO_PATH);
}

fn check(relays: &str, targets: &str, extra: &str) -> Result<(), String> {
    let text = format!("relays = [{relays}]\ntargets = [{targets}]\n{extra}");
    odoh_client::Client::load(&ConfigFile::new("client.toml".as_ref(), &text))
        .map(drop)
        .map_err(|error| error.to_string())
}

#[test]
fn one_operators_relay_and_target_fail_the_check_with_the_reason() {
    let pins =
        "outbound.hosts = { 'r.example' = ['192.0.2.1'], 't.example' = ['::ffff:192.0.2.1'] }";
    for (relay, target, extra, reason) in [
        (
            "{url='https://r.corp.co.uk'}",
            "{url='https://t.corp.co.uk'}",
            "",
            "the domain corp.co.uk",
        ),
        (
            "{url='https://r.example',operator='Acme'}",
            "{url='https://t.example',operator='acme'}",
            "",
            "the operator \"acme\"",
        ),
        (
            "{url='https://odoh-relay.edgecompute.app'}",
            "{url='https://odoh.crypto.sx'}",
            "",
            "the operator \"crypto.sx\"",
        ),
        ("{url='https://r.example'}", "{url='https://t.example'}", pins, "the address 192.0.2.1"),
    ] {
        let error = check(relay, target, extra).unwrap_err();
        assert!(error.contains(reason), "{error}");
        assert_eq!(
            check(relay, target, &format!("{extra}\nprivacy.allow_same_operator = true")),
            Ok(())
        );
        assert_eq!(check(&format!("{relay},{{url='https://other.co.uk'}}"), target, extra), Ok(()));
    }
    let too_few =
        check("{url='https://r.example'}", "{url='https://t.example'}", "privacy.hops = 2")
            .unwrap_err();
    assert!(too_few.contains("needs 2 different relays"), "{too_few}");
}

#[tokio::test]
async fn a_relay_is_never_used_for_its_own_operators_target() {
    let mut rig = Rig::new();
    let target = rig.target();
    let own = rig.relay();
    let other = rig.relay();
    let label = "operator = 'acme'\n";
    let client = rig.client("", &[own.entry() + label, other.entry(), target.entry() + label]);
    assert_eq!(client.ask("www.example").await, ANSWERED);
    other.set(Link::Cut);
    assert_eq!(client.ask("other.example").await, NO_PATH);
    assert!(own.state.lock().seen.is_empty());
}

#[tokio::test]
async fn chains_have_no_repeats_and_keep_each_relay_in_its_place() {
    let mut rig = Rig::new();
    let target = rig.target();
    let guard = rig.relay();
    let any = rig.relay();
    let exit = rig.relay();
    let entries = [
        guard.entry() + "position = 'first_only'\n",
        any.entry(),
        exit.entry() + "position = 'never_first'\n",
        target.entry(),
    ];
    let client = rig.client("privacy.hops = 2", &entries);
    for number in 0..60 {
        assert_eq!(client.ask(&format!("n{number}.example")).await, ANSWERED);
    }
    // For each relay, the hosts that it was told to pass queries on to. "" stands for the target.
    let onward = [&guard, &any, &exit].map(|relay| {
        let seen = &relay.state.lock().seen;
        let next = |uri: &str| {
            uri.split_once("relayhost%5B1%5D=").map_or(String::new(), |(_, rest)| rest[..3].into())
        };
        let posts = seen.iter().filter(|seen| seen.method == Method::POST);
        Vec::from_iter(posts.map(|seen| next(&seen.uri)).collect::<std::collections::BTreeSet<_>>())
    });
    assert_eq!(onward, [vec!["thr", "two"], vec!["", "thr"], vec![""]]);
    assert_eq!(exit.requests(Method::GET) + exit.requests(Method::CONNECT), 0);
}
