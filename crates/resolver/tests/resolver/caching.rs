//! What the resolver caches, and for how long.

use odoh_resolver::Options;
use odoh_testnet::{Denial, Zone, question};
use odoh_wire::Rcode;

use crate::fixture::{Fixture, WWW, sleep_secs};

/// Resolves a question. Returns the answer's TTL and the number of queries sent to `a.example`.
async fn ttl_and_sends(fixture: &Fixture, asked: &str) -> (u32, usize) {
    fixture.net.take_sent();
    let answer = fixture.resolve(asked).await.outcome.unwrap();
    (answer.ttl(question(asked).rtype), fixture.take_questions_to(fixture.server()).len())
}

#[tokio::test(start_paused = true)]
async fn answers_age_and_a_ttl_of_zero_is_not_cached() {
    let fixture = Fixture::unsigned("www A 192.0.2.1\nnow 0 A 192.0.2.2");
    fixture.ask("www.a.example").await;
    assert_eq!(ttl_and_sends(&fixture, "no.a.example").await, (60, 1));
    sleep_secs(50).await;
    assert_eq!(ttl_and_sends(&fixture, "www.a.example").await, (250, 0));
    assert_eq!(ttl_and_sends(&fixture, "no.a.example").await, (10, 0));
    sleep_secs(250).await;
    assert_eq!(ttl_and_sends(&fixture, "www.a.example").await, (300, 1));
    for _ in 0..2 {
        assert_eq!(ttl_and_sends(&fixture, "now.a.example").await, (0, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn ttls_have_a_floor_and_two_ceilings() {
    let mut fixture = Fixture::unsigned("short 1 A 192.0.2.1\nlong 999999 A 192.0.2.1");
    fixture.net.edit("a.example", |zone| {
        zone.remove("a.example SOA");
        zone.add("@ 99999 SOA ns hostmaster 1 1 1 1 99999");
    });
    fixture.restart(|settings| settings.ttl.min = 30);
    for (asked, ttl) in
        [("short.a.example", 30), ("long.a.example", 86_400), ("no.a.example", 3_600)]
    {
        let (actual, _) = ttl_and_sends(&fixture, asked).await;
        assert_eq!(actual, ttl);
    }
}

#[tokio::test(start_paused = true)]
async fn a_prefetch_bypasses_the_cache() {
    let fixture = Fixture::unsigned(WWW);
    fixture.ask("www.a.example").await;
    sleep_secs(280).await;
    let prefetch = Options { min_ttl_left: 22, ..Options::default() };
    fixture.resolver.resolve(&question("www.a.example"), prefetch).await;
    assert_eq!(ttl_and_sends(&fixture, "www.a.example").await, (300, 0));
}

#[tokio::test(start_paused = true)]
async fn cached_proofs_answer_for_other_names_until_they_expire() {
    for denial in [Denial::Nsec, Denial::NSEC3] {
        let fixture = Fixture::signed(denial, "www A 192.0.2.1\n*.wild A 192.0.2.3");
        for number in 0..200 {
            assert_eq!(fixture.ask(&format!("x{number}.a.example")).await, "NXDOMAIN AD");
            assert_eq!(
                fixture.ask(&format!("x{number}.wild.a.example")).await,
                "NOERROR AD 192.0.2.3"
            );
            assert_eq!(
                fixture.ask(&format!("www.a.example TYPE{}", 1000 + number)).await,
                "NOERROR AD"
            );
        }
        assert!(fixture.take_questions_to(fixture.server()).len() <= 14, "{denial:?}");
        assert_eq!(fixture.ask("www.a.example").await, "NOERROR AD 192.0.2.1");
        fixture.net.edit("a.example", |zone| zone.add("xyz A 192.0.2.9"));
        sleep_secs(61).await;
        assert_eq!(fixture.ask("xyz.a.example").await, "NOERROR AD 192.0.2.9");
    }
}

#[tokio::test(start_paused = true)]
async fn neither_opt_out_nor_a_parents_proof_denies_a_child() {
    for denial in [Denial::Nsec, Denial::NSEC3, Denial::OPT_OUT] {
        let fixture = Fixture::signed(denial, "");
        fixture.net.add(Zone::new("sub.a.example", WWW));
        for number in 0..30 {
            fixture.ask(&format!("sub{number}.a.example")).await;
        }
        fixture.ask("sub.a.example DS").await;
        assert_eq!(fixture.ask("www.sub.a.example").await, "NOERROR 192.0.2.1");
        assert_eq!(fixture.ask("sub.a.example NS").await, "NOERROR ns.sub.a.example.");
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_secure_nxdomain_cuts_off_the_names_below() {
    for (mut fixture, later_sends) in
        [(Fixture::signed(Denial::Nsec, ""), 0), (Fixture::unsigned(""), 2)]
    {
        fixture.restart(|settings| settings.aggressive_nsec = false);
        fixture.ask("gone.a.example").await;
        assert_eq!(fixture.resolve("below.gone.a.example").await.cost.sends, later_sends);
    }
}

#[tokio::test(start_paused = true)]
async fn the_root_never_sees_more_than_a_top_level_label() {
    let fixture = Fixture::with([]);
    assert_eq!(fixture.ask("secret.printer.corp").await, "NXDOMAIN AD");
    assert_eq!(
        fixture.take_questions_to(fixture.net.server_of(".")),
        ["corp. A", ". DNSKEY", ". NS"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_cached_for_five_seconds_then_for_longer() {
    let fixture = Fixture::unsigned(WWW);
    fixture.tamper_with("www.a.example", |reply| reply.rcode = Rcode::SERVFAIL);
    for held in [5, 10, 20, 40, 60, 60] {
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 22");
        sleep_secs(held - 1).await;
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 13");
        sleep_secs(1).await;
    }
    fixture.net.restore(fixture.server());
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1");
}

#[tokio::test(start_paused = true)]
async fn the_caches_stay_within_their_bytes() {
    let mut fixture = Fixture::unsigned(&format!("* TXT {}", "x".repeat(250)));
    fixture.restart(|settings| settings.cache_bytes = 200_000);
    for number in 0..1_000 {
        assert!(
            fixture.ask(&format!("www.n{number}.a.example TXT")).await.starts_with("NOERROR \"xx")
        );
    }
    assert!((50_000..=200_000).contains(&fixture.resolver.cache_bytes()));
}

#[tokio::test(start_paused = true)]
async fn a_failed_prefetch_does_not_hide_the_answer_that_is_still_fresh() {
    let fixture = Fixture::unsigned(WWW);
    fixture.ask("www.a.example").await;
    fixture.tamper_with("www.a.example", |reply| reply.rcode = Rcode::SERVFAIL);
    let prefetch = Options { min_ttl_left: 999, ..Options::default() };
    assert!(fixture.resolver.resolve(&question("www.a.example"), prefetch).await.outcome.is_err());
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1");
}
