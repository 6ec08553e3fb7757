//! Nothing is lost while some path works.

use std::time::Duration;

use http::Method;
use odoh_testnet::{Denial, Internet, Zone};
use odoh_wire::{Message, Rtype};
use tokio::time::sleep;

use crate::rig::*;

#[tokio::test]
async fn no_query_is_lost_when_one_of_two_relays_is_killed_or_goes_silent() {
    for fault in [Link::Cut, Link::Silent] {
        let mut rig = Rig::new();
        let target = rig.target();
        let failing = rig.relay();
        let other = rig.relay();
        let entries = [failing.entry(), other.entry(), target.entry()];
        let client = rig.client("privacy.selection = 'random'", &entries);
        assert_eq!(client.losses_around(|| failing.set(fault)).await, [""; 0]);
        assert!(failing.requests(Method::POST) > 2, "both relays take queries");
        failing.set(Link::Up);
        assert_eq!(client.losses_around(|| other.set(Link::Cut)).await, [""; 0]);
    }
}

#[tokio::test]
async fn no_query_is_lost_when_the_key_changes() {
    let mut rig = Rig::new();
    let target = rig.target();
    let one = rig.relay();
    let two = rig.relay();
    let client =
        rig.client("privacy.key_fetch = 'relay'", &[one.entry(), two.entry(), target.entry()]);
    for _ in 0..2 {
        assert_eq!(
            client.losses_around(|| target.state.lock().keys = vec![new_key()]).await,
            [""; 0]
        );
    }
}

#[tokio::test]
async fn a_connection_that_died_silently_is_replaced_within_the_query() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client("", &[relay.entry(), target.entry()]);
    assert_eq!(client.ask("before.example").await, ANSWERED);
    relay.set(Link::Silent);
    sleep(Duration::from_millis(50)).await;
    relay.set(Link::Up);
    assert_eq!(client.ask("after.example").await, ANSWERED);
}

#[tokio::test]
async fn a_relay_that_is_silent_from_the_start_does_not_hold_up_the_key() {
    let mut rig = Rig::new();
    let target = rig.target();
    let silent = rig.relay();
    let other = rig.relay();
    silent.set(Link::Silent);
    let client = rig
        .client("privacy.selection = 'in_order'", &[silent.entry(), other.entry(), target.entry()]);
    assert_eq!(client.ask("www.example").await, ANSWERED);
}

#[tokio::test]
async fn a_query_that_comes_before_the_network_waits_for_it() {
    let (rig, relay, target) = Rig::simple();
    relay.set(Link::Cut);
    let client = rig.client("", &[relay.entry(), target.entry()]);
    let network_comes_up = async {
        sleep(Duration::from_millis(500)).await;
        relay.set(Link::Up);
    };
    assert_eq!(tokio::join!(client.ask("www.example"), network_comes_up).0, ANSWERED);
}

#[tokio::test]
async fn with_no_path_there_is_a_stale_answer_or_servfail_and_then_recovery() {
    let (rig, relay, target) = Rig::simple();
    let client = rig.client(
        &format!("{TARGET_IN_REACH}cache.max_ttl = '1s'"),
        &[relay.entry(), target.entry()],
    );
    assert_eq!(client.ask("known.example").await, ANSWERED);
    relay.set(Link::Cut);
    for _ in 0..2 {
        assert_eq!(client.ask("new.example").await, NO_PATH);
    }
    assert_eq!(client.ask("known.example").await, "NOERROR 192.0.2.1 EDE 3");
    assert_eq!(target.queries(), 1, "there is no other way to the target");
    relay.set(Link::Up);
    assert_eq!(client.ask("new.example").await, ANSWERED);
}

#[tokio::test]
async fn in_order_means_the_first_path_while_it_works() {
    let mut rig = Rig::new();
    let first = rig.target();
    let second = rig.target();
    let relay = rig.relay();
    let client = rig
        .client("privacy.selection = 'in_order'", &[relay.entry(), first.entry(), second.entry()]);
    // A zone's failure is no fault of the path.
    first.state.lock().alter = Some(|reply| {
        reply.rcode = odoh_wire::Rcode::SERVFAIL;
        reply.answer.clear();
    });
    client.ask("warm.example").await;
    let before = second.queries();
    for number in 0..10 {
        client.ask(&format!("n{number}.example")).await;
    }
    assert!(first.queries() >= 10 && second.queries() <= before + 1);
}

#[tokio::test]
async fn the_one_live_pair_of_four_is_found_within_the_query() {
    let mut rig = Rig::new();
    let stalled = rig.target();
    let live = rig.target();
    let silent = rig.relay();
    let healthy = rig.relay();
    let client = rig.client("", &[silent.entry(), healthy.entry(), stalled.entry(), live.entry()]);
    let stall = || {
        silent.set(Link::Silent);
        stalled.state.lock().hangs = true;
    };
    assert_eq!(client.losses_around(stall).await, [""; 0]);
}

#[tokio::test]
async fn a_target_that_strips_signatures_spoils_no_answer() {
    let mut rig = Rig::new();
    let targets = [rig.target(), rig.target()];
    let relay = rig.relay();
    let internet = Internet::new();
    internet.add(Zone::new("a.example", "* A 192.0.2.1").signed(Denial::Nsec));
    rig.site.write("anchor", internet.anchor("a.example")[0].to_string());
    for target in &targets {
        let internet = internet.clone();
        target.state.lock().resolver = Some(Box::new(move |query| {
            let question = query.question.as_ref().unwrap();
            let asked = format!("{} {}", question.name, question.rtype);
            let reply = internet.honest_reply("a.example", &asked);
            Message { id: query.id, ..reply }
        }));
    }
    targets[0].state.lock().alter =
        Some(|reply| reply.answer.retain(|record| record.rtype != Rtype::RRSIG));
    let settings =
        "privacy.selection = 'in_order'\ndnssec = { validate = true, trust_anchors = ['anchor'] }";
    let client = rig.client(settings, &[relay.entry(), targets[0].entry(), targets[1].entry()]);
    let mut stripped = 0;
    for number in 0..30 {
        stripped = targets[0].queries();
        assert_eq!(client.ask(&format!("n{number}.a.example")).await, ANSWERED);
    }
    assert!(stripped > 0 && targets[0].queries() == stripped, "it was used, and now rests");
}
