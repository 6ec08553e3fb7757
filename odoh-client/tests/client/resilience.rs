//! Nothing is lost while some route works.

use std::time::Duration;

use http::Method;
use tokio::time::sleep;

use crate::rig::*;

#[tokio::test]
async fn no_query_is_lost_when_one_of_two_relays_is_killed_or_goes_silent() {
    for fault in [Cable::Cut, Cable::Silent] {
        let mut rig = Rig::new();
        let (target, failing, other) = (rig.target(), rig.relay(), rig.relay());
        let app = rig.client("", &[failing.entry(), other.entry(), target.entry()]);
        assert_eq!(app.losses_around(|| failing.set(fault)).await, [""; 0]);
        assert!(failing.requests(Method::POST) > 2, "both relays take queries");
        failing.set(Cable::Whole);
        assert_eq!(app.losses_around(|| other.set(Cable::Cut)).await, [""; 0]);
    }
}

#[tokio::test]
async fn no_query_is_lost_when_the_key_changes() {
    let mut rig = Rig::new();
    let (target, one, two) = (rig.target(), rig.relay(), rig.relay());
    let app =
        rig.client("privacy.key_fetch = 'relay'", &[one.entry(), two.entry(), target.entry()]);
    for _ in 0..2 {
        assert_eq!(app.losses_around(|| target.state.lock().keys = vec![new_key()]).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_connection_that_died_silently_is_replaced_within_the_query() {
    let (rig, relay, target) = Rig::simple();
    let app = rig.client("", &[relay.entry(), target.entry()]);
    assert_eq!(app.ask("before.example").await, ANSWERED);
    relay.set(Cable::Silent);
    sleep(Duration::from_millis(50)).await;
    relay.set(Cable::Whole);
    assert_eq!(app.ask("after.example").await, ANSWERED);
}

#[tokio::test]
async fn a_relay_that_is_silent_from_the_start_does_not_hold_up_the_key() {
    let mut rig = Rig::new();
    let (target, silent, other) = (rig.target(), rig.relay(), rig.relay());
    silent.set(Cable::Silent);
    let app = rig
        .client("privacy.selection = 'in_order'", &[silent.entry(), other.entry(), target.entry()]);
    assert_eq!(app.ask("www.example").await, ANSWERED);
}

#[tokio::test]
async fn a_query_that_comes_before_the_network_waits_for_it() {
    let (rig, relay, target) = Rig::simple();
    relay.set(Cable::Cut);
    let app = rig.client("", &[relay.entry(), target.entry()]);
    let network_comes_up = async {
        sleep(Duration::from_millis(500)).await;
        relay.set(Cable::Whole);
    };
    assert_eq!(tokio::join!(app.ask("www.example"), network_comes_up).0, ANSWERED);
}

#[tokio::test]
async fn with_no_route_there_is_a_stale_answer_or_servfail_and_then_recovery() {
    let (rig, relay, target) = Rig::simple();
    let app = rig.client(
        &format!("{TARGET_IN_REACH}cache.max_ttl = '1s'"),
        &[relay.entry(), target.entry()],
    );
    assert_eq!(app.ask("known.example").await, ANSWERED);
    relay.set(Cable::Cut);
    for _ in 0..2 {
        assert_eq!(app.ask("new.example").await, NO_PATH);
    }
    assert_eq!(app.ask("known.example").await, "NOERROR 192.0.2.1 EDE 3");
    assert_eq!(target.queries(), 1, "there is no other way to the target");
    relay.set(Cable::Whole);
    assert_eq!(app.ask("new.example").await, ANSWERED);
}

#[tokio::test]
async fn in_order_means_the_first_route_while_it_works() {
    let mut rig = Rig::new();
    let (first, second, relay) = (rig.target(), rig.target(), rig.relay());
    let app = rig
        .client("privacy.selection = 'in_order'", &[relay.entry(), first.entry(), second.entry()]);
    // A zone's failure is no fault of the route.
    first.state.lock().alter =
        Some(|reply| (reply.rcode, reply.answer) = (odoh_wire::Rcode::SERVFAIL, vec![]));
    app.ask("warm.example").await;
    let before = second.queries();
    for number in 0..10 {
        app.ask(&format!("n{number}.example")).await;
    }
    assert!(first.queries() >= 10 && second.queries() <= before + 1);
}

#[tokio::test]
async fn the_one_live_pair_of_four_is_found_within_the_query() {
    let mut rig = Rig::new();
    let (stalled, live, silent, whole) = (rig.target(), rig.target(), rig.relay(), rig.relay());
    let app = rig.client("", &[silent.entry(), whole.entry(), stalled.entry(), live.entry()]);
    let stall = || {
        silent.set(Cable::Silent);
        stalled.state.lock().hangs = true;
    };
    assert_eq!(app.losses_around(stall).await, [""; 0]);
}
