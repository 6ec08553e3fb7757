//! Access rules and limits, on every transport.

use odoh_transport::client::Fetch;
use odoh_wire::{Message, Rcode};

use crate::transports::{DOH, over_quic, over_tls, packet};
use crate::{ANY_PORT, Fixture, PROGRAM, RunningTarget};

/// Tries the key list, a sealed query, DoH, JSON, DoT, DoQ and plain DNS, and lists the outcomes.
async fn served(target: &RunningTarget<'_>) -> String {
    let statuses = [
        target.get(odoh::ALL_CONFIGS_PATH).await.status().as_u16(),
        target.status_for(&target.key().await).await,
        target.post(DOH, packet("localhost")).await.status().as_u16(),
        target.get("/resolve?name=localhost").await.status().as_u16(),
    ];
    let dot = target.tls().await.is_some();
    let doq = target.quic().await.is_some();
    format!("{statuses:?} {dot} {doq} {}", target.plain("localhost").await.rcode)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rule_restricts_only_its_own_transports() {
    let fixture = Fixture::new();
    fixture.site.write("tokens", "sesame");
    let mut target = fixture.start();
    for (access, expected) in [
        ("", "[200, 200, 200, 200] true true NOERROR"),
        ("dns_networks = ['10.0.0.0/8']", "[200, 200, 200, 200] true true REFUSED"),
        ("relays = ['192.0.2.1']", "[200, 403, 200, 200] true true NOERROR"),
        ("networks = ['192.0.2.1']", "[200, 403, 403, 403] false false NOERROR"),
        (
            "networks = ['192.0.2.1'], relays = ['127.0.0.1']",
            "[200, 200, 403, 403] false false NOERROR",
        ),
        (
            "networks = ['192.0.2.1'], token_file = 'tokens'",
            "[200, 401, 401, 401] false false NOERROR",
        ),
    ] {
        fixture.configure(&format!("access = {{ {access} }}"));
        target.reload();
        assert_eq!(served(&target).await, expected, "{access}");
    }
    let mut with_token: Fetch = target.request("/resolve?name=localhost");
    with_token.headers.insert("authorization", "Bearer sesame".parse().unwrap());
    assert_eq!(target.send(with_token).await.status(), 200);

    fixture.configure("access.token_file = 'tokens'");
    assert!(fixture.run(&["check"]).1.contains("listen.dot: expected access.networks too"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_also_revokes_the_access_of_open_connections() {
    let fixture = Fixture::new();
    let mut target = fixture.start();
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    fixture.configure("access.networks = ['192.0.2.1']");
    target.reload();
    let query = packet("localhost");
    for reply in [over_tls(&mut tls, &query).await.unwrap(), over_quic(&quic, &query).await] {
        assert_eq!(Message::decode(&reply).unwrap().rcode, Rcode::REFUSED);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oblivious_only_target_answers_only_sealed_queries() {
    let mut fixture = Fixture::with("access.oblivious_only = true");
    assert!(
        fixture
            .run(&["check"])
            .1
            .contains("listen.dns: expected [], as access.oblivious_only is set")
    );
    fixture.common = fixture
        .common
        .replace(&format!("dns = {ANY_PORT}, dot = {ANY_PORT}, doq = {ANY_PORT},"), "");
    fixture.configure("access.oblivious_only = true");
    let mut process = odoh_testnet::Process::start(PROGRAM, &fixture.config);
    let at = process.listener("HTTPS");
    let base_url = format!("https://target.example:{}", at.port());
    let target = RunningTarget {
        site: &fixture.site,
        process,
        dns: at,
        dot: at,
        doq: at,
        admin: at,
        base_url,
    };
    assert_eq!(target.status_for(&target.key().await).await, 200);
    assert_eq!(target.post(DOH, packet("localhost")).await.status(), 415);
    assert_eq!(target.get("/dns-query?name=localhost").await.status(), 405);
    assert_eq!(target.get("/resolve?name=localhost").await.status(), 404);
    assert_eq!(target.stop().matches("sdns://").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_hold_on_dot_and_doq() {
    let fixture = Fixture::with("limits = { requests_per_second = 1, connections_per_source = 2 }");
    let target = fixture.start();
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    assert!(target.tls().await.is_none() && target.quic().await.is_none());
    let query = packet("localhost");
    let mut rcodes = Vec::new();
    for _ in 0..50 {
        let replies = [over_tls(&mut tls, &query).await.unwrap(), over_quic(&quic, &query).await];
        rcodes.push(replies.map(|reply| Message::decode(&reply).unwrap().rcode));
    }
    assert!(
        rcodes[0] == [Rcode::NOERROR; 2] && rcodes.contains(&[Rcode::REFUSED; 2]),
        "{rcodes:?}"
    );
}
