//! DoH, the JSON API, DoT and DoQ.

use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use odoh_resolver::{read_framed, write_framed};
use odoh_transport::client::Fetch;
use odoh_wire::{Flags, Message, REPLY_BLOCK, Rcode};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, ConnectionError, Endpoint};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::{Fixture, RunningTarget, query};

pub(crate) const DOH: &str = "application/dns-message";

/// Encodes a query with the ID 0, which DoQ requires.
pub(crate) fn packet(asked: &str) -> Vec<u8> {
    Message { id: 0, ..query(asked) }.encode(512)
}

/// Prefixes a message with its length, as TCP and DoQ do.
fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

impl RunningTarget<'_> {
    pub(crate) async fn tls(&self) -> Option<TlsStream<TcpStream>> {
        let connector = TlsConnector::from(self.site.ca.client_tls().for_protocol(b"dot").config());
        let stream = TcpStream::connect(self.dot).await.unwrap();
        connector.connect("target.example".try_into().unwrap(), stream).await.ok()
    }

    pub(crate) async fn quic(&self) -> Option<Connection> {
        self.quic_from(&Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap()).await
    }

    async fn quic_from(&self, endpoint: &Endpoint) -> Option<Connection> {
        let tls =
            QuicClientConfig::try_from(self.site.ca.client_tls().for_protocol(b"doq").config());
        let config = ClientConfig::new(Arc::new(tls.unwrap()));
        endpoint.connect_with(config, self.doq, "target.example").unwrap().await.ok()
    }
}

pub(crate) async fn over_tls(stream: &mut TlsStream<TcpStream>, packet: &[u8]) -> Option<Vec<u8>> {
    write_framed(stream, packet).await.ok()?;
    read_framed(stream).await.ok()
}

async fn send_stream(connection: &Connection, bytes: &[u8]) -> Option<Vec<u8>> {
    let (mut send, mut receive) = connection.open_bi().await.ok()?;
    send.write_all(bytes).await.ok()?;
    send.finish().ok()?;
    receive.read_to_end(1 << 17).await.ok()
}

pub(crate) async fn over_quic(connection: &Connection, packet: &[u8]) -> Vec<u8> {
    let stream = send_stream(connection, &framed(packet)).await.unwrap();
    assert_eq!(stream, framed(&stream[2..]));
    stream[2..].into()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_transport_gives_the_same_answers_padded_to_one_size() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    for (asked, rcode, authentic) in [
        ("www.a.example", Rcode::NOERROR, true),
        ("no.a.example", Rcode::NXDOMAIN, true),
        ("bad.a.example", Rcode::SERVFAIL, false),
        ("ads.a.example", Rcode::NXDOMAIN, false),
    ] {
        let packet = packet(asked);
        for reply in [
            over_tls(&mut tls, &packet).await.unwrap(),
            over_quic(&quic, &packet).await,
            target.post(DOH, packet.clone()).await.into_body().into(),
            target
                .get(&format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&packet)))
                .await
                .into_body()
                .into(),
        ] {
            let message = Message::decode(&reply).unwrap();
            let seen = (message.rcode, message.flags.has(Flags::AD), reply.len());
            assert_eq!(seen, (rcode, authentic, REPLY_BLOCK), "{asked}");
        }
    }
    let without_edns = Message { edns: None, ..query("www.a.example") }.encode(512);
    assert_eq!(
        Message::decode(&over_tls(&mut tls, &without_edns).await.unwrap()).unwrap().edns,
        None
    );
    for (transport, count) in [("dot", 2.0), ("doq", 1.0), ("doh", 2.0)] {
        let sample =
            format!(r#"odoh_dns_queries_total{{transport="{transport}",rcode="NOERROR"}}"#);
        assert_eq!(target.metric(&sample), count);
    }
    let log = target.stop();
    assert!(log.matches("sdns://").count() == 4 && !log.contains("a.example"), "{log}");
    assert!(
        matches!(quic.closed().await, ConnectionError::ApplicationClosed(end) if end.error_code == 0u8.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn doh_may_be_cached_for_the_least_ttl_and_names_each_mistake() {
    let fixture = Fixture::new();
    let target = fixture.start();
    for asked in ["www.a.example", "brief.a.example", "no.a.example", "bad.a.example"] {
        let response = target.post(DOH, packet(asked)).await;
        let reply = Message::decode(response.body()).unwrap();
        let ttl = reply.answer.iter().chain(&reply.authority).map(|record| record.ttl).min();
        assert_eq!(ttl.is_none(), asked.starts_with("bad"));
        assert_eq!(response.headers()["cache-control"], format!("max-age={}", ttl.unwrap_or(0)));
        assert_eq!(response.headers()["content-type"], DOH);
    }
    assert_eq!(target.post(DOH, b"?".into()).await.status(), 400);
    for (path, problem) in [
        ("/dns-query?dns=%21", "base64url"),
        ("/dns-query?dns=AAAA", "a DNS query"),
        ("/resolve", "a domain name"),
        ("/resolve?name=a..example", "a domain name"),
        ("/resolve?name=a.example&type=nope", "a record type"),
        ("/resolve?name=a.example&cd=perhaps", "true"),
    ] {
        let response = target.get(path).await;
        assert!(
            response.status() == 400 && str::from_utf8(response.body()).unwrap().contains(problem),
            "{path}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn json_is_served_by_path_and_by_accept() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let get = async |path: &str, accept: &str| {
        let mut fetch = target.request(path);
        fetch.headers.insert("accept", accept.parse().unwrap());
        let response = target.send(fetch).await;
        assert_eq!(response.body().len() % REPLY_BLOCK, 0);
        let is_json = response.headers()["content-type"] == "application/dns-json";
        is_json.then(|| serde_json::from_slice::<Value>(response.body()).unwrap())
    };
    let by_wire = format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&packet("www.a.example")));
    for (path, accept) in [
        ("/resolve?name=WWW.a.example", "*/*"),
        ("/dns-query?name=www.a.example.&type=1", "application/dns-json"),
        (&by_wire, "application/dns-json, application/dns-message;q=0"),
    ] {
        let reply = get(path, accept).await.unwrap();
        assert_eq!(reply["Question"], json!([{ "name": "www.a.example.", "type": 1 }]));
        let seen =
            json!([reply["Status"], reply["AD"], reply["Answer"][0]["data"], reply["Answer"][1]]);
        assert_eq!(seen, json!([0, true, "192.0.2.1", null]));
    }
    assert_eq!(get("/resolve?name=www.a.example", DOH).await, None);
    assert_eq!(
        get("/resolve?name=www.a.example&do=1", "*/*").await.unwrap()["Answer"][1]["type"],
        46
    );
    let bogus = get("/resolve?name=bad.a.example", "*/*").await.unwrap();
    assert!(bogus["Status"] == 2 && bogus["Comment"].as_str().unwrap().starts_with("EDE 6"));
    let unchecked = get("/resolve?name=bad.a.example&cd=true", "*/*").await.unwrap();
    assert_eq!(
        json!([unchecked["Status"], unchecked["AD"], unchecked["CD"]]),
        json!([0, false, true])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_answer_does_not_delay_others_on_its_connection() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut fixture = Fixture::new();
    let stub = format!(
        "stub_zones = [{{ name = 'silent', servers = ['{}'] }}, ",
        silent.local_addr().unwrap()
    );
    fixture.common = fixture.common.replace("stub_zones = [", &stub);
    fixture.configure("");
    let target = fixture.start();
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    write_framed(&mut tls, &packet("a.silent")).await.unwrap();
    let first = over_tls(&mut tls, &packet("localhost")).await.unwrap();
    assert_eq!(Message::decode(&first).unwrap().question, query("localhost").question);
    let [slow, quick] = ["a.silent", "localhost"].map(packet);
    tokio::select! {
        biased;
        _ = over_quic(&quic, &slow) => panic!("the slow query was answered first"),
        _ = over_quic(&quic, &quick) => {}
    }
    crate::eventually(async || target.metric("odoh_resolver_timeouts_total") > 0.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_rfc_9250_forbids_ends_the_connection() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let good = packet("www.a.example");
    let mut keepalive = Message { id: 0, ..query("www.a.example") };
    keepalive.edns.as_mut().unwrap().options.push((11, Vec::new().into()));
    for (why, stream) in [
        ("an ID", framed(&query("www.a.example").encode(512))),
        ("two queries", framed(&good).repeat(2)),
        ("half a query", framed(&good)[..20].into()),
        ("edns-tcp-keepalive", framed(&keepalive.encode(512))),
        ("too large", framed(&[0; 9_000])),
    ] {
        let quic = target.quic().await.unwrap();
        assert_eq!(send_stream(&quic, &stream).await, None, "{why}");
        let ConnectionError::ApplicationClosed(end) = quic.closed().await else { panic!("{why}") };
        assert_eq!(end.error_code, 2u8.into(), "{why}");
    }
    assert_eq!(over_tls(&mut target.tls().await.unwrap(), &[0; 9_000]).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_are_closed() {
    let fixture = Fixture::with("limits = { idle_timeout = '200ms', read_timeout = '2s' }");
    let target = fixture.start();
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    over_tls(&mut tls, &packet("localhost")).await.unwrap();
    over_quic(&quic, &packet("localhost")).await;
    crate::eventually(async || target.metric("odoh_http_connections") == 0.0).await;
    assert!(read_framed(&mut tls).await.is_err());
    assert!(matches!(quic.closed().await, ConnectionError::ApplicationClosed(_)));
}

#[tokio::test(flavor = "multi_thread")]
async fn doq_survives_a_new_port_but_a_new_address_must_connect_again() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let endpoint = Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let quic = target.quic_from(&endpoint).await.unwrap();
    let query = packet("localhost");
    over_quic(&quic, &query).await;
    endpoint.rebind(std::net::UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
    assert_eq!(Message::decode(&over_quic(&quic, &query).await).unwrap().rcode, Rcode::NOERROR);
    // Only Linux has all of 127.0.0.0/8 on loopback.
    if cfg!(target_os = "linux") {
        endpoint.rebind(std::net::UdpSocket::bind("127.0.0.9:0").unwrap()).unwrap();
        assert_eq!(send_stream(&quic, &framed(&query)).await, None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_query_path_replaces_the_default_one_everywhere() {
    let mut fixture = Fixture::new();
    fixture.common = fixture.common.replace("listen = {", "listen = { query_path = '/odoh/q',");
    fixture.configure("");
    let target = fixture.start();
    let status = async |path: &str, media_type| {
        let url = format!("{}{path}", target.base_url).parse().unwrap();
        target.send(Fetch::post(url, media_type, packet("localhost").into())).await.status()
    };
    // The body is a plain query, which cannot be decrypted.
    assert_eq!(
        [status("/odoh/q", DOH).await, status("/odoh/q", odoh::MEDIA_TYPE).await],
        [200, 400]
    );
    assert_eq!(
        [status("/dns-query", DOH).await, status("/dns-query", odoh::MEDIA_TYPE).await],
        [404; 2]
    );
    let page = target.get("/").await;
    assert!(str::from_utf8(page.body()).unwrap().contains(&format!("{}/odoh/q", target.base_url)));
    drop(target);
    for path in ["odoh", "/a?b", "/health", "/odohconfigs"] {
        fixture.site.write("target.toml", fixture.common.replace("/odoh/q", path));
        let (code, said) = fixture.run(&["check"]);
        assert!(code == 1 && said.contains("listen.query_path"), "{said}");
    }
}
