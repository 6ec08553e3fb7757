//! What goes on, what comes back, and what is refused.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

fn header_names(headers: &http::HeaderMap) -> Vec<&str> {
    let mut names: Vec<_> = headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    names
}

#[tokio::test]
async fn no_header_goes_on_and_only_the_media_type_comes_back() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|_| {
        let mut reply = sealed_reply();
        for name in ["set-cookie", "alt-svc", "etag", "proxy-status"] {
            reply.headers_mut().insert(name, "mark".parse().unwrap());
        }
        reply
    });
    let relay = rig.relay(&reaching(&[&target]));
    let mut fetch = relay.post(&format!("{}&body_hash=mark", to(&target)));
    for name in ["cookie", "user-agent", "authorization", "forwarded", "x-forwarded-for", "accept"]
    {
        fetch.headers.insert(name, "mark".parse().unwrap());
    }
    fetch.headers.insert("content-type", format!("{}; mark=1", odoh::MEDIA_TYPE).parse().unwrap());
    let reply = rig.send(&fetch).await;

    assert_eq!(
        (outcome(&reply).as_str(), &reply.body()[..]),
        ("200 received-status=200", &b"reply"[..])
    );
    assert_eq!(
        header_names(reply.headers()),
        ["cache-control", "content-length", "content-type", "date", "proxy-status"]
    );
    let (request, _) = &seen.lock().unwrap()[0];
    assert_eq!(
        (request.uri().to_string(), &request.body()[..]),
        (format!("https://{target}/dns-query"), QUERY)
    );
    assert_eq!(
        header_names(request.headers()),
        ["accept", "cache-control", "content-length", "content-type"]
    );
    assert!(!format!("{:?}", request.headers()).contains("mark"));
}

#[tokio::test]
async fn all_clients_and_all_spellings_share_one_connection() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|_| sealed_reply());
    let relay = rig.relay(&reaching(&[&target]));
    for (path, targetpath) in ["/proxy", "/", "/relay", "/relay/", "/dns-query"]
        .iter()
        .zip(["%2Fq", "/q", "q"].iter().cycle())
    {
        let fetch = relay.post(&format!(
            "{path}?targetpath={targetpath}&targethost={}",
            target.to_uppercase().replace(':', "%3A")
        ));
        assert_eq!(rig.site.client().fetch(&fetch).await.unwrap().status(), 200);
    }
    let seen = seen.lock().unwrap();
    assert!(
        seen.len() == 5
            && seen
                .iter()
                .all(|(request, peer)| request.uri().path() == "/q" && *peer == seen[0].1)
    );
}

#[tokio::test]
async fn the_targets_status_passes_and_a_redirect_is_not_followed() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|request| {
        let mut reply = response(request.uri().path()[1..].parse().unwrap(), None, Bytes::new());
        reply.headers_mut().insert("location", "/200".parse().unwrap());
        reply
    });
    let relay = rig.relay(&reaching(&[&target]));
    for status in [307, 400, 401, 500] {
        let reply =
            rig.send(&relay.post(&format!("/?targethost={target}&targetpath=/{status}"))).await;
        assert_eq!(outcome(&reply), format!("{status} received-status={status}"));
        assert!(!reply.headers().contains_key("location"));
    }
    assert_eq!(seen.lock().unwrap().len(), 4);
    let nonsense = rig.send(&relay.post(&format!("/?targethost={target}&targetpath=/999"))).await;
    assert_eq!(outcome(&nonsense), "502 error=http_protocol_error");
}

#[tokio::test]
async fn what_is_not_an_odoh_query_goes_nowhere() {
    let rig = Rig::new();
    let (target, seen) = rig.target(|_| sealed_reply());
    let relay = rig.relay(&reaching(&[&target]));
    let with =
        |media_type, body: Vec<u8>| Fetch::post(relay.url(&to(&target)), media_type, body.into());
    let sized = |length: u16| {
        with(
            odoh::MEDIA_TYPE,
            [&[1, 0, 0], &(length - 5).to_be_bytes()[..], &vec![0; usize::from(length - 5)]]
                .concat(),
        )
    };
    let mut cases = vec![
        (Fetch::get(relay.url(&to(&target))), 405),
        (relay.post(&to(&target).replace("/proxy", "/other")), 404),
        (with("application/dns-message", QUERY.into()), 415),
        (with(odoh::MEDIA_TYPE, QUERY[1..].into()), 400),
        (with(odoh::MEDIA_TYPE, [&[2], &QUERY[1..]].concat()), 400),
        (sized(8_193), 413),
        (relay.post("/proxy"), 400),
        (relay.post(&format!("/proxy?targethost={target}")), 400),
        (relay.post(&format!("{}&targethost={target}", to(&target))), 400),
    ];
    for host in [
        format!("user@{target}"),
        format!("{target}/x"),
        format!("{target}%0d%0a"),
        "127.1".into(),
        String::new(),
    ] {
        cases.push((relay.post(&to(&host)), 400));
    }
    for path in ["/q%3Fid=1", "/q%23", "/a/../q", "//q", "/%252e", "/a+b", "", &"x".repeat(256)] {
        cases.push((relay.post(&format!("/proxy?targethost={target}&targetpath={path}")), 400));
    }
    for (number, (fetch, status)) in cases.iter().enumerate() {
        assert_eq!(
            outcome(&rig.send(fetch).await),
            format!("{status} error=http_request_error"),
            "case {number}"
        );
    }
    assert!(seen.lock().unwrap().is_empty());
    assert_eq!(rig.send(&sized(8_192)).await.status(), 200);
}

#[tokio::test]
async fn each_failure_beyond_the_relay_is_named() {
    let rig = Rig::new();
    let (huge, _) = rig.target(|_| response(StatusCode::OK, None, vec![0; 70_000].into()));
    let untrusted = Site::new(&[]);
    let stranger = untrusted.serve("target.example", Respond(|_, _| async { sealed_reply() }));
    let not_tls = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let babbler = format!("target.example:{}", not_tls.local_addr().unwrap().port());
    tokio::spawn(async move {
        let mut stream = not_tls.accept().await?.0;
        stream.write_all(b"220 ready\r\n").await?;
        stream.read_to_end(&mut Vec::new()).await
    });
    let unused = tokio::net::TcpSocket::new_v4().unwrap();
    unused.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let closed = format!("target.example:{}", unused.local_addr().unwrap().port());
    let relay = rig.relay(&reaching(&[&huge, &stranger, &babbler, &closed]));
    for (target, error) in [
        (&huge, "http_response_body_size"),
        (&huge.replace("target", "other"), "tls_certificate_error"),
        (&stranger, "tls_certificate_error"),
        (&babbler, "tls_protocol_error"),
        (&closed, "connection_refused"),
    ] {
        assert_eq!(rig.ask(&relay, target).await, format!("502 error={error}"));
    }
}

#[tokio::test]
async fn http_1_works_on_the_plain_listener_and_garbage_gets_a_400() {
    let rig = Rig::new();
    let (target, _) = rig.target(|_| sealed_reply());
    let relay = rig.relay(&(reaching(&[&target]) + "listen.http = ['127.0.0.1:0']"));
    let head = format!(
        "POST {} HTTP/1.1\r\nHost: r\r\nConnection: close\r\nContent-Type: {}\r\nContent-Length: {}\r\n\r\n",
        to(&target),
        odoh::MEDIA_TYPE,
        QUERY.len()
    );
    for (request, status) in
        [(b"\x01\x02 garbage\r\n\r\n".to_vec(), "400"), ([head.as_bytes(), QUERY].concat(), "200")]
    {
        let (mut stream, mut reply) =
            (TcpStream::connect(relay.running.listeners.http[0]).await.unwrap(), String::new());
        stream.write_all(&request).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    }
}
