//! What the relay forwards, what it returns, and what it refuses.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

fn header_names(headers: &http::HeaderMap) -> Vec<&str> {
    let mut names: Vec<_> = headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    names
}

#[tokio::test]
async fn no_header_is_forwarded_and_only_the_media_type_comes_back() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| {
        let mut reply = sealed_reply();
        for name in ["set-cookie", "alt-svc", "etag", "proxy-status"] {
            reply.headers_mut().insert(name, "mark".parse().unwrap());
        }
        reply
    });
    let relay = fixture.relay(&allowing(&[&target]));
    let mut fetch = relay.post(&format!("{}&body_hash=mark", proxy_uri(&target)));
    for name in ["cookie", "user-agent", "authorization", "forwarded", "x-forwarded-for", "accept"]
    {
        fetch.headers.insert(name, "mark".parse().unwrap());
    }
    fetch.headers.insert("content-type", format!("{}; mark=1", odoh::MEDIA_TYPE).parse().unwrap());
    let reply = fixture.send(&fetch).await;

    assert_eq!(outcome(&reply), "200 received-status=200");
    assert_eq!(reply.body(), sealed_reply().body());
    assert_eq!(
        header_names(reply.headers()),
        ["cache-control", "content-length", "content-type", "date", "proxy-status"]
    );
    let (request, _) = &seen.lock().unwrap()[0];
    assert_eq!(request.uri().to_string(), format!("https://{target}/dns-query"));
    assert_eq!(&request.body()[..], QUERY);
    assert_eq!(
        header_names(request.headers()),
        ["accept", "cache-control", "content-length", "content-type"]
    );
    assert!(!format!("{:?}", request.headers()).contains("mark"));
}

#[tokio::test]
async fn all_clients_and_all_spellings_share_one_connection() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&allowing(&[&target]));
    for (path, targetpath) in ["/proxy", "/", "/relay", "/relay/", "/dns-query"]
        .iter()
        .zip(["%2Fq", "/q", "q"].iter().cycle())
    {
        let fetch = relay.post(&format!(
            "{path}?targetpath={targetpath}&targethost={}",
            target.to_uppercase().replace(':', "%3A")
        ));
        assert_eq!(fixture.site.client().fetch(&fetch).await.unwrap().status(), 200);
    }
    let seen = seen.lock().unwrap();
    assert_eq!(seen.len(), 5);
    let (_, first_peer) = &seen[0];
    for (request, peer) in seen.iter() {
        assert_eq!(request.uri().path(), "/q");
        assert_eq!(peer, first_peer);
    }
}

#[tokio::test]
async fn the_targets_status_passes_and_a_redirect_is_not_followed() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|request| {
        let mut reply = response(request.uri().path()[1..].parse().unwrap(), None, Bytes::new());
        reply.headers_mut().insert("location", "/200".parse().unwrap());
        reply
    });
    let relay = fixture.relay(&allowing(&[&target]));
    for status in [307, 400, 401, 500] {
        let reply =
            fixture.send(&relay.post(&format!("/?targethost={target}&targetpath=/{status}"))).await;
        assert_eq!(outcome(&reply), format!("{status} received-status={status}"));
        assert!(!reply.headers().contains_key("location"));
    }
    assert_eq!(seen.lock().unwrap().len(), 4);
    let nonsense =
        fixture.send(&relay.post(&format!("/?targethost={target}&targetpath=/999"))).await;
    assert_eq!(outcome(&nonsense), "502 error=http_protocol_error");
}

#[tokio::test]
async fn only_an_odoh_query_is_forwarded() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&allowing(&[&target]));
    let post = |media_type, body: Vec<u8>| {
        Fetch::post(relay.url(&proxy_uri(&target)), media_type, body.into())
    };
    // A well-framed query of `length` bytes, of which 5 are its type and its two length fields.
    let of_length = |length: u16| {
        post(
            odoh::MEDIA_TYPE,
            [&[1, 0, 0], &(length - 5).to_be_bytes()[..], &vec![0; usize::from(length - 5)]]
                .concat(),
        )
    };
    let mut cases = vec![
        (Fetch::get(relay.url(&proxy_uri(&target))), 405),
        (relay.post(&proxy_uri(&target).replace("/proxy", "/other")), 404),
        (post("application/dns-message", QUERY.into()), 415),
        (post(odoh::MEDIA_TYPE, QUERY[1..].into()), 400),
        (post(odoh::MEDIA_TYPE, [&[2], &QUERY[1..]].concat()), 400),
        (of_length(8_193), 413),
        (relay.post("/proxy"), 400),
        (relay.post(&format!("/proxy?targethost={target}")), 400),
        (relay.post(&format!("{}&targethost={target}", proxy_uri(&target))), 400),
    ];
    for host in [
        format!("user@{target}"),
        format!("{target}/x"),
        format!("{target}%0d%0a"),
        "127.1".into(),
        String::new(),
    ] {
        cases.push((relay.post(&proxy_uri(&host)), 400));
    }
    for path in ["/q%3Fid=1", "/q%23", "/a/../q", "//q", "/%252e", "/a+b", "", &"x".repeat(256)] {
        cases.push((relay.post(&format!("/proxy?targethost={target}&targetpath={path}")), 400));
    }
    for (number, (fetch, status)) in cases.iter().enumerate() {
        assert_eq!(
            outcome(&fixture.send(fetch).await),
            format!("{status} error=http_request_error"),
            "case {number}"
        );
    }
    assert!(seen.lock().unwrap().is_empty());
    assert_eq!(fixture.send(&of_length(8_192)).await.status(), 200);
}

#[tokio::test]
async fn each_failure_of_the_next_hop_has_its_proxy_status_error() {
    let fixture = Fixture::new();
    let (huge, _) = fixture.target(|_| response(StatusCode::OK, None, vec![0; 70_000].into()));
    let other_site = Site::new(&[]);
    let untrusted = other_site.serve("target.example", Respond(|_, _| async { sealed_reply() }));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let not_tls = format!("target.example:{}", listener.local_addr().unwrap().port());
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await?;
        stream.write_all(b"220 ready\r\n").await?;
        stream.read_to_end(&mut Vec::new()).await
    });
    // A socket that is bound but not listening refuses connections.
    let unused = tokio::net::TcpSocket::new_v4().unwrap();
    unused.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let closed = format!("target.example:{}", unused.local_addr().unwrap().port());
    let relay = fixture.relay(&allowing(&[&huge, &untrusted, &not_tls, &closed]));
    for (target, error) in [
        (&huge, "http_response_body_size"),
        (&huge.replace("target", "other"), "tls_certificate_error"),
        (&untrusted, "tls_certificate_error"),
        (&not_tls, "tls_protocol_error"),
        (&closed, "connection_refused"),
    ] {
        assert_eq!(fixture.ask(&relay, target).await, format!("502 error={error}"));
    }
}

#[tokio::test]
async fn http_1_works_on_the_plain_listener_and_garbage_gets_a_400() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&(allowing(&[&target]) + "listen.http = ['127.0.0.1:0']"));
    let head = format!(
        "POST {} HTTP/1.1\r\nHost: r\r\nConnection: close\r\nContent-Type: {}\r\nContent-Length: {}\r\n\r\n",
        proxy_uri(&target),
        odoh::MEDIA_TYPE,
        QUERY.len()
    );
    for (request, status) in
        [(b"\x01\x02 garbage\r\n\r\n".to_vec(), "400"), ([head.as_bytes(), QUERY].concat(), "200")]
    {
        let mut stream = TcpStream::connect(relay.running.listeners.http[0]).await.unwrap();
        let mut reply = String::new();
        stream.write_all(&request).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    }
}

#[tokio::test]
async fn a_200_is_passed_on_only_if_its_body_is_empty_or_a_framed_reply() {
    let fixture = Fixture::new();
    let reply = sealed_reply().into_body();
    for (body, expected) in [
        (reply.clone(), "200 received-status=200"),
        (Bytes::new(), "200 received-status=200"),
        (Bytes::from_static(b"<html>"), "502 error=http_protocol_error"),
        (Bytes::from_static(QUERY), "502 error=http_protocol_error"),
        (reply.slice(..reply.len() - 1), "502 error=http_protocol_error"),
    ] {
        let (target, _) = fixture.target(move |_| response(StatusCode::OK, None, body.clone()));
        let relay = fixture.relay(&allowing(&[&target]));
        assert_eq!(fixture.ask(&relay, &target).await, expected);
    }
}
