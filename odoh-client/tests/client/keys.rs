//! Fetching a key that cannot identify the client, and replacing it.

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Method, StatusCode};
use odoh::{KeyPair, Suite};
use odoh_testnet::RecordingProxy;
use odoh_transport::server::{Response, response};

use crate::rig::*;

const RELAY_ONLY: &str = "privacy.key_fetch = 'relay'\n";

/// Makes the relay serve a key of its own as its copy of the target's key list.
fn substitute_key(relay: &Relay) {
    let own = [new_key()];
    relay.state.lock().interceptor = Some(Box::new(move |request| {
        let mut list = key_list(&own);
        list.headers_mut().insert("proxy-status", "evil; key-tunnel".parse().unwrap());
        (request.method() == Method::GET).then_some(list)
    }));
}

#[tokio::test]
async fn one_fetch_through_the_relay_serves_every_waiting_query() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client(TARGET_IN_REACH, &[relay.entry(), target.entry()]);
    let names: Vec<_> = (0..40).map(|number| format!("n{number}.example")).collect();
    assert_eq!(join_all(names.iter().map(|name| client.ask(name))).await, [ANSWERED; 40]);
    // The relay's copy and the tunnel account for both fetches, so the client made none itself.
    assert_eq!(
        (
            relay.requests(Method::GET),
            relay.requests(Method::CONNECT),
            target.state.lock().key_fetches
        ),
        (1, 1, 2)
    );
}

#[tokio::test]
async fn a_target_that_gives_each_caller_its_own_key_is_refused() {
    let mut rig = Rig::new();
    let tracking = rig.target();
    let honest = rig.target();
    let relay = rig.relay();
    tracking.state.lock().gives_unique_keys = true;
    assert_eq!(
        rig.client(RELAY_ONLY, &[relay.entry(), tracking.entry()]).ask("www.example").await,
        NO_PATH
    );
    let client = rig.client(
        "privacy.selection = 'in_order'",
        &[relay.entry(), tracking.entry(), honest.entry()],
    );
    for number in 0..10 {
        assert_eq!(client.ask(&format!("n{number}.example")).await, ANSWERED);
    }
    assert_eq!((tracking.queries(), honest.queries()), (0, 10));
    assert_eq!(
        rig.client(TARGET_IN_REACH, &[relay.entry(), tracking.entry()]).ask("www.example").await,
        NO_PATH
    );
}

#[tokio::test]
async fn a_key_that_the_relay_substitutes_is_never_used_for_a_name() {
    let (rig, relay, target) = Rig::simple();
    // Only once the relay has a real copy does it open tunnels.
    assert_eq!(
        rig.client("", &[relay.entry(), target.entry()]).ask("first.example").await,
        ANSWERED
    );
    target.state.lock().queries.clear();
    substitute_key(&relay);
    for setting in [RELAY_ONLY, TARGET_IN_REACH] {
        let client = rig.new_client(setting, &[relay.entry(), target.entry()]);
        assert_eq!(client.ask("www.example").await, NO_PATH);
    }
    assert_eq!(target.queries(), 0);
}

#[tokio::test]
async fn only_the_first_key_of_the_copy_is_used() {
    let (rig, relay, target) = Rig::simple();
    let entries = [relay.entry(), target.entry()];
    target.state.lock().keys = (0..3).map(|_| new_key()).collect();
    let first = target.state.lock().keys[0].config().key_id().to_vec();
    for _ in 0..3 {
        assert_eq!(rig.new_client("", &entries).ask("www.example").await, ANSWERED);
        // The relay keeps its copy, and the target shows the next client another order.
        target.state.lock().keys.rotate_left(1);
    }
    assert!(target.state.lock().queries.iter().all(|query| query.key_id == first));
}

#[tokio::test]
async fn a_client_leaves_a_key_that_is_no_longer_its_relays_first() {
    let (rig, relay, target) = Rig::simple();
    let entries = [relay.entry(), target.entry()];
    let early = rig.client("", &entries);
    assert_eq!(early.ask("first.example").await, ANSWERED);
    // The target withdraws its key for long enough to change the copy, and then accepts both.
    let old = std::mem::replace(&mut target.state.lock().keys, vec![new_key()]);
    assert_eq!(rig.new_client("", &entries).ask("other.example").await, ANSWERED);
    target.state.lock().keys.extend(old);
    for name in ["told.example", "next.example"] {
        assert_eq!(early.ask(name).await, ANSWERED);
    }
    let state = target.state.lock();
    assert_eq!(state.queries.last().unwrap().key_id, state.keys[0].config().key_id());
}

#[tokio::test]
async fn a_relay_behind_a_web_server_is_reached_by_websocket() {
    let (rig, relay, target) = Rig::simple();
    relay.state.lock().interceptor = Some(Box::new(|request| {
        let refusal = response(StatusCode::METHOD_NOT_ALLOWED, None, Bytes::new());
        (request.method() == Method::CONNECT).then_some(refusal)
    }));
    let client = rig.client(RELAY_ONLY, &[relay.entry(), target.entry()]);
    assert_eq!(client.ask("www.example").await, ANSWERED);
    assert!(relay.state.lock().seen.iter().any(|seen| seen.headers.contains_key("upgrade")));
}

#[tokio::test]
async fn an_error_page_in_place_of_the_relays_copy_brings_no_direct_fetch() {
    let (rig, relay, target) = Rig::simple();
    // The target fails the relay's fetch, and a web server replaces the relay's error response.
    relay.state.lock().interceptor = Some(Box::new(|request| {
        let page = response(StatusCode::NOT_FOUND, Some("text/html"), Bytes::new());
        request.uri().to_string().contains("odohconfigs").then_some(page)
    }));
    let client = rig.client(TARGET_IN_REACH, &[relay.entry(), target.entry()]);
    assert_eq!(client.ask("www.example").await, NO_PATH);
    assert_eq!(target.state.lock().key_fetches, 0);
}

#[tokio::test]
async fn a_key_proxy_makes_two_unlinked_fetches_and_resolves_the_host() {
    for scheme in ["socks5", "http"] {
        let (rig, relay, target) = Rig::simple();
        relay.state.lock().is_third_party = true;
        let proxy = RecordingProxy::start().await;
        let setting = format!("privacy.key_proxy = '{scheme}://{}'", proxy.address);
        let entries = [relay.entry(), target.entry()];
        for _restart in 0..2 {
            assert_eq!(rig.client(&setting, &entries).ask("www.example").await, ANSWERED);
        }
        let [one, other] = &proxy.requests()[..] else { panic!("{:?}", proxy.requests()) };
        assert!(one.host == "target.example" && one.credentials != other.credentials);

        target.state.lock().gives_unique_keys = true;
        assert_eq!(rig.new_client(&setting, &entries).ask("www.example").await, NO_PATH);
    }
}

#[tokio::test]
async fn a_copy_that_is_merely_old_is_renewed() {
    let (rig, relay, target) = Rig::simple();
    for _ in 0..2 {
        assert_eq!(
            rig.client(RELAY_ONLY, &[relay.entry(), target.entry()]).ask("www.example").await,
            ANSWERED
        );
        target.state.lock().keys = vec![new_key()];
    }
}

#[tokio::test]
async fn a_key_is_fetched_directly_only_while_no_relay_has_ever_shown_the_tunnel() {
    let mut rig = Rig::new();
    let target = rig.target();
    let third_party = rig.relay();
    let ours = rig.relay();
    third_party.state.lock().is_third_party = true;
    let fetches = || std::mem::take(&mut target.state.lock().key_fetches);
    let in_order = TARGET_IN_REACH.to_owned() + "privacy.selection = 'in_order'\n";
    let ask = async |extra: &str, entries: &[String]| {
        rig.client(&(in_order.clone() + extra), entries).ask("www.example").await
    };

    let alone = [third_party.entry(), target.entry()];
    let both = [third_party.entry(), ours.entry(), target.entry()];
    assert_eq!((ask(RELAY_ONLY, &alone).await.as_str(), fetches()), (NO_PATH, 0));
    assert_eq!((ask("", &alone).await.as_str(), fetches()), (ANSWERED, 1));
    assert_eq!((ask("", &alone).await.as_str(), fetches()), (ANSWERED, 0), "the key is saved");
    assert_eq!(ask("", &both).await, ANSWERED);
    assert_eq!(fetches(), 1 + ours.requests(Method::CONNECT));
    // Neither a restart, nor a relay that stops saying `key-tunnel`, brings a direct fetch back.
    ours.state.lock().is_third_party = true;
    target.state.lock().keys = vec![new_key()];
    assert_eq!((ask("", &both).await.as_str(), fetches()), (NO_PATH, 0));
    assert_eq!(
        (ask("privacy.key_fetch = 'direct'", &both).await.as_str(), fetches()),
        (ANSWERED, 1)
    );
}

#[tokio::test]
async fn every_way_of_rejecting_a_key_gets_a_refetch_and_a_retry() {
    let ways: [fn() -> Response; 4] = [
        || response(StatusCode::UNAUTHORIZED, None, Bytes::new()),
        || response(StatusCode::BAD_REQUEST, None, Bytes::new()),
        || response(StatusCode::OK, None, Bytes::new()),
        || response(StatusCode::OK, None, Bytes::from_static(b"\x02\0\x01n\0\x01c")),
    ];
    for way in ways {
        let (rig, relay, target) = Rig::simple();
        let client = rig.client("", &[relay.entry(), target.entry()]);
        assert_eq!(client.ask("before.example").await, ANSWERED);
        *target.state.lock() =
            TargetState { keys: vec![new_key()], on_unknown_key: Some(way), ..Default::default() };
        assert_eq!(client.ask("after.example").await, ANSWERED);
    }
}

#[tokio::test]
async fn a_web_page_in_place_of_a_reply_sets_off_no_refetch() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client("", &[relay.entry(), target.entry()]);
    assert_eq!(client.ask("before.example").await, ANSWERED);
    let page = || response(StatusCode::OK, Some("text/html"), Bytes::from_static(b"<p>"));
    *target.state.lock() =
        TargetState { keys: vec![new_key()], on_unknown_key: Some(page), ..Default::default() };
    assert_eq!(client.ask("after.example").await, NO_PATH);
    assert_eq!(target.state.lock().key_fetches, 0);
}

#[tokio::test]
async fn a_target_that_keeps_rejecting_its_key_gets_three_refetches() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client(
        &format!("{TARGET_IN_REACH}privacy.key_fetch = 'direct'"),
        &[relay.entry(), target.entry()],
    );
    for (number, outcome) in
        [ANSWERED, ANSWERED, ANSWERED, ANSWERED, NO_PATH].into_iter().enumerate()
    {
        assert_eq!(client.ask(&format!("n{number}.example")).await, outcome);
        target.state.lock().keys = vec![new_key()];
    }
    assert_eq!(target.state.lock().key_fetches, 1 + 3);
}

#[tokio::test]
async fn a_suite_that_was_asked_for_has_no_fallback() {
    let mut rig = Rig::new();
    let with = rig.target();
    let without = rig.target();
    let relay = rig.relay();
    with.state.lock().keys.push(KeyPair::generate(Suite::P256, &mut rand::rng()));
    for (target, outcome) in [(&with, ANSWERED), (&without, NO_PATH)] {
        assert_eq!(
            rig.client("", &[relay.entry(), target.entry() + "suite = 'p256'"])
                .ask("www.example")
                .await,
            outcome
        );
    }
    assert_eq!(with.state.lock().queries[0].body_length, 506);
}

#[tokio::test]
async fn a_relay_that_fakes_rejections_does_not_use_up_anothers_refetches() {
    let mut rig = Rig::new();
    let target = rig.target();
    let faking = rig.relay();
    let honest = rig.relay();
    faking.state.lock().interceptor =
        Some(Box::new(|_| Some(response(StatusCode::BAD_REQUEST, None, Bytes::new()))));
    let config = "privacy = { selection = 'in_order', key_refetch_burst = 1 }";
    let client = rig.client(config, &[faking.entry(), honest.entry(), target.entry()]);
    assert_eq!(client.ask("before.example").await, ANSWERED);
    // A probe of the faking relay, with the key in hand, is told that the key is wrong.
    for _ in (0..100).take_while(|_| faking.requests(Method::POST) == 0) {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert!(faking.requests(Method::POST) > 0);
    target.state.lock().keys = vec![new_key()];
    assert_eq!(client.ask("after.example").await, ANSWERED);
}
