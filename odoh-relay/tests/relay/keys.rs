//! The shared copy of a key list, and the tunnel to the original.

use odoh::{Config, ConfigList, KeyPair, Padding, Plaintext, Suite};
use odoh_transport::client::{FetchError, TunnelError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

/// Starts a target that tries to track clients: it gives every caller a new key with `max-age=0`, and
/// rejects every query.
fn tracking_target(fixture: &Fixture) -> (String, RequestLog) {
    fixture.target(|request| match request.uri().path() {
        "/dns-query" => response(StatusCode::UNAUTHORIZED, None, Bytes::new()),
        "/large" => response(StatusCode::OK, None, vec![0; 40_000].into()),
        _ => {
            let key = KeyPair::generate(Suite::X25519, &mut rand::rng());
            let list = ConfigList::from_iter([key.config().clone()]).encode().unwrap();
            let mut reply = response(StatusCode::OK, None, list.into());
            reply.headers_mut().insert("cache-control", "max-age=0".parse().unwrap());
            reply
        }
    })
}

/// Asks the relay for its copy of the target's key list.
async fn get_copy(fixture: &Fixture, relay: &RunningRelay, target: &str) -> Response {
    let path = format!("/proxy?targethost={target}&targetpath={}", odoh::WELL_KNOWN_CONFIGS_PATH);
    fixture.send(&Fetch::get(relay.url(&path))).await
}

/// Posts a query that is sealed to `key`, and returns the response's `Proxy-Status`.
async fn post_sealed(fixture: &Fixture, relay: &RunningRelay, uri: &str, key: &Config) -> String {
    let query = Plaintext::new(b"?", Padding::QUERY).unwrap();
    let (sealed, _) = key.seal(query, &mut rand::rng()).unwrap();
    let reply = fixture.send(&Fetch::post(relay.url(uri), odoh::MEDIA_TYPE, sealed.into())).await;
    reply.headers()["proxy-status"].to_str().unwrap().into()
}

fn new_key() -> Config {
    KeyPair::generate(Suite::X25519, &mut rand::rng()).config().clone()
}

/// Starts a target that publishes the keys in the returned list, and answers queries with `status`.
fn target_with_keys(fixture: &Fixture, status: StatusCode) -> (String, Arc<Mutex<Vec<Config>>>) {
    let keys = Arc::new(Mutex::new(vec![new_key(), new_key()]));
    let published = keys.clone();
    let (target, _) = fixture.target(move |request| {
        let list = ConfigList::from_iter(published.lock().unwrap().clone()).encode().unwrap();
        let is_query = request.method() == http::Method::POST;
        match is_query {
            true => response(status, None, sealed_reply().into_body()),
            false => response(StatusCode::OK, None, list.into()),
        }
    });
    (target, keys)
}

async fn first_key(fixture: &Fixture, relay: &RunningRelay, target: &str) -> Config {
    let copy = get_copy(fixture, relay, target).await;
    ConfigList::decode(copy.body()).unwrap().configs()[0].clone()
}

/// Fetches `https://{url}` through the relay's tunnel, and returns the length of the body.
async fn get_through_tunnel(
    fixture: &Fixture,
    relay: &RunningRelay,
    url: &str,
) -> Result<usize, TunnelError> {
    let proxy = relay.authority.parse().unwrap();
    let fetch = Fetch::get(format!("https://{url}").parse().unwrap());
    Ok(fixture.client.fetch_through(&proxy, Default::default(), &fetch).await?.body().len())
}

#[tokio::test]
async fn one_copy_serves_all_and_the_target_can_change_it_only_three_times() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let relay = fixture.relay(&allowing(&[&target]));
    let first =
        futures_util::future::join_all((0..20).map(|_| get_copy(&fixture, &relay, &target))).await;
    let mut current = first[0].body().clone();
    let caching: Vec<_> = first[0].headers().get_all("cache-control").into_iter().collect();
    assert!(caching.len() == 1 && caching[0].as_bytes().starts_with(b"max-age="), "{caching:?}");
    assert!(first.iter().all(|other| other.status() == 200 && *other.body() == current));

    assert_eq!(fixture.ask(&relay, &target).await, "401 received-status=401");
    assert_eq!(
        *get_copy(&fixture, &relay, &target).await.body(),
        current,
        "a 401 for another key refreshed the copy"
    );
    for is_refreshed in [true, true, true, false, false] {
        let key = ConfigList::decode(&current).unwrap().configs()[0].clone();
        post_sealed(&fixture, &relay, &proxy_uri(&target), &key).await;
        let next = get_copy(&fixture, &relay, &target).await.into_body();
        assert_eq!(next != current, is_refreshed);
        current = next;
    }
}

#[tokio::test]
async fn a_forwarded_response_says_whether_its_key_is_the_copys_first() {
    let fixture = Fixture::new();
    let (target, keys) = target_with_keys(&fixture, StatusCode::OK);
    let relay = fixture.relay(&allowing(&[&target]));
    let keys = keys.lock().unwrap().clone();
    let status = async |key| post_sealed(&fixture, &relay, &proxy_uri(&target), key).await;
    let other = "odoh-relay; received-status=200; first-key=?0; key-tunnel";
    assert_eq!(status(&keys[0]).await, other, "there is no copy yet");
    get_copy(&fixture, &relay, &target).await;
    assert_eq!(status(&keys[0]).await, "odoh-relay; received-status=200; first-key; key-tunnel");
    assert_eq!(status(&keys[1]).await, other);
}

#[tokio::test]
async fn only_a_renewal_that_changes_the_list_counts_against_the_limit() {
    for rejection in [StatusCode::UNAUTHORIZED, StatusCode::BAD_REQUEST] {
        let fixture = Fixture::new();
        let (target, keys) = target_with_keys(&fixture, rejection);
        let relay = fixture.relay(&(allowing(&[&target]) + "key_copy.refresh_burst = 1"));
        for _ in 0..5 {
            let key = first_key(&fixture, &relay, &target).await;
            post_sealed(&fixture, &relay, &proxy_uri(&target), &key).await;
        }
        let fresh = new_key();
        *keys.lock().unwrap() = vec![fresh.clone()];
        assert_eq!(first_key(&fixture, &relay, &target).await, fresh);
    }
}

#[tokio::test]
async fn a_further_relays_rejection_renews_no_copy() {
    let fixture = Fixture::new();
    let (target, keys) = target_with_keys(&fixture, StatusCode::OK);
    let (further, _) = target_with_keys(&fixture, StatusCode::UNAUTHORIZED);
    let relay = fixture.relay(&allowing(&[&target, &further]));
    let key = first_key(&fixture, &relay, &target).await;
    *keys.lock().unwrap() = vec![new_key()];
    let uri = format!("{}&relayhost%5B1%5D={further}&relaypath%5B1%5D=/", proxy_uri(&target));
    assert!(post_sealed(&fixture, &relay, &uri, &key).await.contains("received-status=401"));
    assert_eq!(first_key(&fixture, &relay, &target).await, key);
}

#[tokio::test]
async fn a_websocket_tunnel_has_the_same_guards() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let relay = fixture.relay(&allowing(&[&target]));
    let upgrade = Fetch::get(relay.url("/proxy").key_tunnel_to(&target.parse().unwrap()));
    let open = async || fixture.client.open_websocket_tunnel(upgrade.clone()).await.unwrap();
    let get = async |url: String| {
        let fetch = Fetch::get(format!("https://{url}").parse().unwrap());
        open().await.tunnel.unwrap().fetch(&fetch).await.map(|reply| reply.body().len())
    };
    assert_eq!(outcome(&open().await.response), "403 error=http_request_denied");
    get_copy(&fixture, &relay, &target).await;
    assert_eq!(get(format!("{target}/odohconfigs")).await, Ok(46));
    assert_eq!(get(format!("{target}/large")).await, Err(FetchError::ResponseIncomplete));
    // The target's own refusal of this name would be a certificate error.
    let misnamed = get("other.example/odohconfigs".into()).await;
    assert!(misnamed.is_err_and(|error| error != FetchError::Certificate));
    assert_eq!(outcome(&fixture.send(&upgrade).await), "400 error=http_request_error");
    for _ in 0..200 {
        if open().await.response.status() == StatusCode::TOO_MANY_REQUESTS {
            return;
        }
    }
    panic!("there is no rate limit");
}

#[tokio::test]
async fn without_a_minimum_age_the_copy_follows_max_age() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let relay = fixture.relay(&(allowing(&[&target]) + "key_copy.min_age = '0s'"));
    assert_ne!(
        get_copy(&fixture, &relay, &target).await.body(),
        get_copy(&fixture, &relay, &target).await.body()
    );
}

#[tokio::test]
async fn a_tunnel_opens_only_to_a_host_that_has_served_a_key_list() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let (website, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&allowing(&[&target, &website]));
    let refused = Err(TunnelError::Refused(StatusCode::FORBIDDEN));
    assert_eq!(
        get_through_tunnel(&fixture, &relay, &format!("{target}/odohconfigs")).await,
        refused
    );
    assert_eq!(
        outcome(&get_copy(&fixture, &relay, &website).await),
        "502 error=http_protocol_error"
    );
    assert_eq!(
        get_through_tunnel(&fixture, &relay, &format!("{website}/odohconfigs")).await,
        refused
    );

    get_copy(&fixture, &relay, &target).await;
    assert_eq!(
        get_through_tunnel(&fixture, &relay, &format!("{target}/odohconfigs")).await,
        Ok(46)
    );
    let cut_off = Err(TunnelError::Inside(FetchError::ResponseIncomplete));
    assert_eq!(get_through_tunnel(&fixture, &relay, &format!("{target}/large")).await, cut_off);
}

/// Encodes a minimal TLS ClientHello with the server name `name`.
fn client_hello(name: &str) -> Vec<u8> {
    let length_prefixed = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let server_name = [
        &[0, 0],
        &length_prefixed(&length_prefixed(&[&[0], &length_prefixed(name.as_bytes())[..]].concat()))
            [..],
    ]
    .concat();
    let extensions = [server_name, vec![0, 13, 0, 4, 0, 2, 4, 3]].concat();
    let hello =
        [&[3, 3][..], &[7; 32], &[0, 0, 2, 0xc0, 0x2b, 1, 0], &length_prefixed(&extensions)]
            .concat();
    [&[22, 3, 1], &length_prefixed(&[&[1, 0], &length_prefixed(&hello)[..]].concat())[..]].concat()
}

#[tokio::test]
async fn a_tunnel_carries_only_tls_for_that_host_and_is_rate_limited() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let relay = fixture.relay(&(allowing(&[&target]) + "listen.http = ['127.0.0.1:0']"));
    get_copy(&fixture, &relay, &target).await;
    // Returns whether the target answers `bytes` in a tunnel, or else the head of the relay's refusal.
    let send = async |bytes: &[u8]| {
        let mut stream =
            tokio::net::TcpStream::connect(relay.running.listeners.http[0]).await.unwrap();
        stream
            .write_all(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n").as_bytes())
            .await
            .unwrap();
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(stream.read_u8().await.unwrap());
        }
        if !head.starts_with(b"HTTP/1.1 200") {
            return Err(String::from_utf8(head).unwrap());
        }
        stream.write_all(bytes).await.unwrap();
        Ok(stream.read_u8().await.is_ok())
    };
    assert_eq!(send(&client_hello("target.example")).await, Ok(true));
    assert_eq!(send(&client_hello("other.example")).await, Ok(false));
    let mut outcome = Ok(false);
    for _ in 0..200 {
        outcome = send(b"GET / HTTP/1.1\r\n\r\n").await;
        if outcome != Ok(false) {
            break;
        }
    }
    assert!(outcome.unwrap_err().starts_with("HTTP/1.1 429"));
}

#[tokio::test]
async fn a_tunnel_that_is_left_open_is_closed() {
    let fixture = Fixture::new();
    let (target, _) = tracking_target(&fixture);
    let relay = fixture.relay(&(allowing(&[&target]) + "listen.http = ['127.0.0.1:0']"));
    get_copy(&fixture, &relay, &target).await;
    let mut stream = tokio::net::TcpStream::connect(relay.running.listeners.http[0]).await.unwrap();
    stream.write_all(format!("CONNECT {target} HTTP/1.1\r\n\r\n").as_bytes()).await.unwrap();
    assert!(crate::limits::read_until_closed(stream).await.starts_with(b"HTTP/1.1 200"));
}
