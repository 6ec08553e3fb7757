//! The limits that protect the relay under load.

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::sources::*;
use super::*;

/// Returns whether any of twenty concurrent requests gets a 429. `source` maps a request's number to
/// its `X-Forwarded-For`.
async fn is_limited(
    fixture: &Fixture,
    relay: &RunningRelay,
    target: &str,
    source: fn(usize) -> String,
) -> bool {
    let sources: Vec<_> = (0..20).map(source).collect();
    join_all(sources.iter().map(|source| ask_as(fixture, relay, target, source)))
        .await
        .iter()
        .any(|got| got == OVER_RATE)
}

#[tokio::test]
async fn the_rate_is_per_source_and_only_a_listed_proxy_can_name_one() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let config = allowing(&[&target]) + "limits.requests_per_second = 1\n";
    assert!(
        is_limited(&fixture, &fixture.relay(&config), &target, |n| format!("192.0.2.{n}")).await
    );
    let relay = fixture.relay(&(config + BEHIND_PROXY));
    assert!(!is_limited(&fixture, &relay, &target, |n| format!("192.0.2.{n}")).await);
    assert!(
        is_limited(&fixture, &relay, &target, |n| format!("198.51.100.{n}, 203.0.113.1")).await
    );
    assert!(is_limited(&fixture, &relay, &target, |n| format!("2001:db8::{n}")).await);
    assert_eq!(ask_as(&fixture, &relay, &target, "2001:db8:0:1::1").await, OK);
}

#[tokio::test]
async fn a_slow_target_gets_504() {
    let fixture = Fixture::new();
    let (slow, _) = hanging_target(&fixture);
    let relay = fixture.relay(&(allowing(&[&slow]) + "targets.response_timeout = '200ms'"));
    assert_eq!(fixture.ask(&relay, &slow).await, "504 error=http_response_timeout");
}

/// If a target allowed no streams, requests would otherwise queue on its connection without bound.
#[tokio::test]
async fn a_connection_on_which_a_request_timed_out_gets_no_more() {
    let fixture = Fixture::new();
    let (seen, mut peers) = tokio::sync::mpsc::unbounded_channel();
    let handler = Respond(move |_, peer| {
        seen.send(peer).unwrap();
        std::future::pending()
    });
    let target = fixture.site.serve("target.example", handler);
    let relay = fixture.relay(&(allowing(&[&target]) + "targets.response_timeout = '1s'"));
    for _ in 0..2 {
        assert_eq!(fixture.ask(&relay, &target).await, "504 error=http_response_timeout");
    }
    assert_ne!(peers.recv().await, peers.recv().await);
}

#[tokio::test]
async fn max_pooled_limits_the_targets_that_keep_their_connections() {
    for (limit, stays_pooled) in [("", true), ("targets.max_pooled = 1", false)] {
        let fixture = Fixture::new();
        let targets = [0; 4].map(|_| fixture.target(|_| sealed_reply()));
        let relay = fixture
            .relay(&(allowing(&targets.each_ref().map(|(target, _)| target.as_str())) + limit));
        for (target, _) in targets.iter().chain(&targets) {
            assert_eq!(fixture.ask(&relay, target).await, OK);
        }
        let is_reused = |(_, seen): &(String, RequestLog)| {
            let peers: Vec<_> = seen.lock().unwrap().iter().map(|(_, peer)| *peer).collect();
            peers.windows(2).all(|pair| pair[0] == pair[1])
        };
        assert_eq!(targets.iter().all(is_reused), stays_pooled);
    }
}

/// Sends bytes, and returns all that comes back until the relay closes the connection.
async fn send_and_read_until_closed(address: SocketAddr, bytes: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let _ = stream.write_all(bytes).await;
    read_until_closed(stream).await
}

pub(crate) async fn read_until_closed(mut stream: TcpStream) -> Vec<u8> {
    let mut received = Vec::new();
    let reading =
        tokio::time::timeout(std::time::Duration::from_secs(30), stream.read_to_end(&mut received));
    drop(reading.await.expect("the relay keeps the connection open"));
    received
}

/// Configuration for a listener without TLS, to which tests can write raw HTTP.
const PLAIN: &str = "listen.http = ['127.0.0.1:0']\n";
/// The HTTP/2 connection preface, with an empty SETTINGS frame.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

#[tokio::test]
async fn a_peer_that_stalls_at_any_stage_is_dropped() {
    let fixture = Fixture::new();
    let relay = fixture
        .relay(&format!("{PLAIN}limits = {{ read_timeout = '200ms', idle_timeout = '200ms' }}"));
    let plain = relay.running.listeners.http[0];
    let (_, _, _, body, idle) = tokio::join!(
        send_and_read_until_closed(relay.address, b"\x16\x03\x01"),
        send_and_read_until_closed(plain, b"POST /proxy HTTP/1.1\r\nHo"),
        send_and_read_until_closed(plain, HTTP2_PREFACE),
        send_and_read_until_closed(plain, b"POST /proxy HTTP/1.1\r\nContent-Length: 9\r\n\r\n1"),
        send_and_read_until_closed(plain, b"GET /proxy HTTP/1.1\r\n\r\n"),
    );
    assert!(body.starts_with(b"HTTP/1.1 408") && idle.starts_with(b"HTTP/1.1 405"));
}

#[tokio::test]
async fn headers_and_a_chunked_body_are_bounded() {
    let fixture = Fixture::new();
    let relay = fixture.relay(PLAIN);
    let send = async |text: String| {
        send_and_read_until_closed(relay.running.listeners.http[0], text.as_bytes()).await
    };
    let chunked = format!(
        "POST / HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n2001\r\n{}\r\n0\r\n\r\n",
        "x".repeat(8_193)
    );
    assert!(send(chunked).await.starts_with(b"HTTP/1.1 413"));
    assert!(
        !send(format!("GET / HTTP/1.1\r\nConnection: close\r\nX: {}\r\n\r\n", "x".repeat(40_000)))
            .await
            .starts_with(b"HTTP/1.1 405")
    );
}

/// Sends a PROXY protocol `header` and a request. Returns the connection if the request is answered.
async fn connect_if_served(address: SocketAddr, header: &[u8]) -> Option<TcpStream> {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(&[header, b"GET / HTTP/1.1\r\n\r\n"].concat()).await.ok()?;
    stream.read_u8().await.ok().map(|_| stream)
}

#[tokio::test]
async fn connections_are_capped_by_the_source_that_the_proxy_protocol_names_and_in_total() {
    let fixture = Fixture::new();
    let relay = fixture.relay(&format!("{PLAIN}proxy.protocol_networks = ['127.0.0.0/8']\nlimits = {{ connections = 3, connections_per_source = 1 }}"));
    let address = relay.running.listeners.http[0];
    let text = |last: u8| format!("PROXY TCP4 192.0.2.{last} 192.0.2.99 1024 443\r\n").into_bytes();
    let binary = |last: u8| {
        [
            &b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..],
            &[192, 0, 2, last, 192, 0, 2, 99, 4, 0, 1, 187],
        ]
        .concat()
    };
    let mut held = Vec::new();
    for (header, is_served) in [
        (text(1), true),
        (binary(1), false),
        (vec![], false),
        (binary(2), true),
        (text(2), false),
        (text(3), true),
    ] {
        let connection = connect_if_served(address, &header).await;
        assert_eq!(connection.is_some(), is_served, "{header:?}");
        held.push(connection);
    }
    // At the limit, a new connection evicts the one that has been idle longest.
    assert!(connect_if_served(address, &text(4)).await.is_some());
    read_until_closed(held.remove(0).unwrap()).await;
    assert!(connect_if_served(address, &text(2)).await.is_none(), "the second is still open");
    let unlisted = fixture.relay(PLAIN);
    assert!(
        send_and_read_until_closed(unlisted.running.listeners.http[0], &text(1))
            .await
            .starts_with(b"HTTP/1.1 400")
    );
}

/// Encodes an HTTP/2 frame with a payload of at most 255 bytes.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags], &stream.to_be_bytes()[..], payload].concat()
}

// HTTP/2 frame types and flags (RFC 9113 §6).
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// HPACK for `:method: POST`, `:scheme: http` and `:authority: r`.
const POST_HEADERS: &[u8] = b"\x83\x86\x01\x01r";

/// Posts `body` on several HTTP/2 streams whose flow-control windows allow one byte of response. If
/// `body` is empty, the requests are left unfinished.
async fn post_without_reading(
    relay: &RunningRelay,
    target: &str,
    streams: u32,
    body: &[u8],
) -> TcpStream {
    let literal =
        |name: &[u8], value: &str| [name, &[value.len() as u8], value.as_bytes()].concat();
    // The literals are `:path` and `content-type`, named by their indexes in the static table.
    let headers = [
        POST_HEADERS.to_vec(),
        literal(b"\x04", &proxy_uri(target)),
        literal(b"\x0f\x10", odoh::MEDIA_TYPE),
    ];
    let initial_window_of_one_byte = frame(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 1]);
    let mut bytes = [HTTP2_PREFACE, &initial_window_of_one_byte].concat();
    for number in (0..streams).map(|stream| 2 * stream + 1) {
        bytes.extend(frame(HEADERS, END_HEADERS, number, &headers.concat()));
        if !body.is_empty() {
            bytes.extend(frame(DATA, END_STREAM, number, body));
        }
    }
    let mut stream = TcpStream::connect(relay.running.listeners.http[0]).await.unwrap();
    stream.write_all(&bytes).await.unwrap();
    stream
}

/// Reads HTTP/2 frames up to and including the next one of type `kind`.
async fn wait_for_frame(kind: u8, stream: &mut TcpStream) {
    let mut head = [0xff; 9];
    while head[3] != kind {
        let reading =
            tokio::time::timeout(std::time::Duration::from_secs(30), stream.read_exact(&mut head));
        reading.await.expect("no such frame came").unwrap();
        stream
            .read_exact(&mut vec![0; u16::from_be_bytes([head[1], head[2]]).into()])
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn one_source_may_leave_128_large_responses_unread() {
    let fixture = Fixture::new();
    let (large, _) = fixture.target(|_| reply_of(5_000));
    let (small, _) = fixture.target(|_| sealed_reply());
    let relay =
        fixture.relay(&(allowing(&[&large, &small]) + PLAIN + "limits.read_timeout = '1h'"));
    let mut stream = post_without_reading(&relay, &large, 128, QUERY).await;
    for _ in 0..128 {
        wait_for_frame(DATA, &mut stream).await;
    }
    assert_eq!(
        [fixture.ask(&relay, &large).await, fixture.ask(&relay, &small).await],
        [OVER_RATE, OK]
    );
}

#[tokio::test]
async fn bodies_that_never_come_are_capped_and_do_not_crowd_out_a_prompt_one() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(
        &(allowing(&[&target])
            + PLAIN
            + "limits = { read_timeout = '1h', requests_per_second = 0, streams = 3000 }"),
    );
    let mut stream = post_without_reading(&relay, &target, 2_049, b"").await;
    wait_for_frame(HEADERS, &mut stream).await;
    assert_eq!(fixture.ask(&relay, &target).await, OK);
}

#[tokio::test]
async fn a_response_that_is_not_read_counts_as_in_flight_until_the_peer_is_dropped() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let limits = "limits = { requests_per_source = 1, read_timeout = '3s', idle_timeout = '1h' }";
    let relay = fixture.relay(&(allowing(&[&target]) + PLAIN + limits));
    let mut stream = post_without_reading(&relay, &target, 1, QUERY).await;
    wait_for_frame(DATA, &mut stream).await;
    assert_eq!(fixture.ask(&relay, &target).await, OVER_RATE);
    read_until_closed(stream).await;
    assert_eq!(fixture.ask(&relay, &target).await, OK);
}

#[tokio::test]
async fn a_peer_that_does_not_read_is_dropped_under_http_1_too() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| reply_of(60_000));
    let limits = "limits = { read_timeout = '1s', idle_timeout = '1h' }";
    let relay = fixture.relay(&(allowing(&[&target]) + PLAIN + limits));
    let head = format!(
        "POST {} HTTP/1.1\r\ncontent-type: {}\r\ncontent-length: {}\r\n\r\n",
        proxy_uri(&target),
        odoh::MEDIA_TYPE,
        QUERY.len()
    );
    let mut stream = TcpStream::connect(relay.running.listeners.http[0]).await.unwrap();
    // More responses than the kernel's buffers hold.
    stream.write_all(&[head.as_bytes(), QUERY].concat().repeat(400)).await.unwrap();
    odoh_testnet::eventually(async || {
        stream.try_write(b"\r\n").is_err_and(|error| error.kind() != std::io::ErrorKind::WouldBlock)
    })
    .await;
}

#[tokio::test]
async fn http_2_streams_are_capped_and_a_reset_flood_ends_the_connection() {
    let fixture = Fixture::new();
    let relay = fixture.relay(&format!("{PLAIN}limits = {{ streams = 7, read_timeout = '1h' }}"));
    let open_and_reset = |stream| {
        [
            frame(HEADERS, END_HEADERS, stream, b"\x83\x86\x84\x01\x01r"),
            frame(RST_STREAM, 0, stream, &[0, 0, 0, 8]),
        ]
        .concat()
    };
    let flood: Vec<u8> = (0..400).flat_map(|number| open_and_reset(2 * number + 1)).collect();
    let received = send_and_read_until_closed(
        relay.running.listeners.http[0],
        &[HTTP2_PREFACE, &flood].concat(),
    )
    .await;
    let has = |bytes: &[u8]| received.windows(bytes.len()).any(|window| window == bytes);
    assert!(has(&[0, 3, 0, 0, 0, 7]), "SETTINGS_MAX_CONCURRENT_STREAMS");
    assert!(has(b"\0\0\0\x0btoo_many_resets"), "GOAWAY with ENHANCE_YOUR_CALM");
}

#[tokio::test]
async fn new_hosts_are_rate_limited_for_each_source() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&format!("{BEHIND_PROXY}targets.ports = [{}]", port_of(&target)));
    let junk = |number| format!("junk{number}.{target}");
    let mut outcomes = Vec::new();
    for number in 0..200 {
        outcomes.push(ask_as(&fixture, &relay, &junk(number), "192.0.2.1").await);
    }
    assert!(!outcomes[..160].contains(&OVER_RATE.into()) && outcomes.contains(&OVER_RATE.into()));
    assert_ne!(ask_as(&fixture, &relay, &junk(0), "192.0.2.1").await, OVER_RATE);
    assert_ne!(ask_as(&fixture, &relay, &junk(999), "192.0.2.2").await, OVER_RATE);
}

#[tokio::test]
async fn a_reset_request_counts_as_in_flight_while_the_target_still_has_it() {
    let fixture = Fixture::new();
    let (slow, arrived) = hanging_target(&fixture);
    let (quick, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&(allowing(&[&slow, &quick]) + "limits.requests_per_source = 1"));
    tokio::select! {
        early = fixture.ask(&relay, &slow) => panic!("{early}"),
        _ = arrived.acquire() => {}
    }
    for _ in 0..5 {
        assert_eq!(fixture.ask(&relay, &quick).await, OVER_RATE);
    }
}
