//! What is remembered, and for how long.

use super::*;

/// The answer's TTL, and the queries that `a.example` got for it.
async fn ttl_and_sends(story: &Story, asked: &str) -> (u32, usize) {
    story.net.take_sent();
    let answer = story.resolve(asked).await.outcome.unwrap();
    (answer.ttl(question(asked).rtype), story.asked_of(story.server()).len())
}

#[tokio::test(start_paused = true)]
async fn answers_age_and_a_ttl_of_zero_is_not_cached() {
    let story = Story::plain("www A 192.0.2.1\nnow 0 A 192.0.2.2");
    story.ask("www.a.example").await;
    assert_eq!(ttl_and_sends(&story, "no.a.example").await, (60, 1));
    pass(50).await;
    assert_eq!(ttl_and_sends(&story, "www.a.example").await, (250, 0));
    assert_eq!(ttl_and_sends(&story, "no.a.example").await, (10, 0));
    pass(250).await;
    assert_eq!(ttl_and_sends(&story, "www.a.example").await, (300, 1));
    for _ in 0..2 {
        assert_eq!(ttl_and_sends(&story, "now.a.example").await, (0, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn ttls_have_a_floor_and_two_ceilings() {
    let mut story = Story::plain("short 1 A 192.0.2.1\nlong 999999 A 192.0.2.1");
    story.net.edit("a.example", |zone| {
        zone.remove("a.example SOA");
        zone.add("@ 99999 SOA ns hostmaster 1 1 1 1 99999");
    });
    story.restart(|settings| settings.ttl.min = 30);
    for (asked, ttl) in
        [("short.a.example", 30), ("long.a.example", 86_400), ("no.a.example", 3_600)]
    {
        assert_eq!(ttl_and_sends(&story, asked).await.0, ttl);
    }
}

#[tokio::test(start_paused = true)]
async fn a_prefetch_gets_past_the_cache() {
    let story = Story::plain(WWW);
    story.ask("www.a.example").await;
    pass(280).await;
    let prefetch = Options { min_ttl_left: 22, ..Options::default() };
    story.resolver.resolve(&question("www.a.example"), prefetch).await;
    assert_eq!(ttl_and_sends(&story, "www.a.example").await, (300, 0));
}

#[tokio::test(start_paused = true)]
async fn cached_proofs_answer_for_other_names_until_they_expire() {
    for denial in [Denial::Nsec, Denial::NSEC3] {
        let story = Story::signed(denial, "www A 192.0.2.1\n*.wild A 192.0.2.3");
        for number in 0..200 {
            assert_eq!(story.ask(&format!("x{number}.a.example")).await, "NXDOMAIN AD");
            assert_eq!(
                story.ask(&format!("x{number}.wild.a.example")).await,
                "NOERROR AD 192.0.2.3"
            );
            assert_eq!(
                story.ask(&format!("www.a.example TYPE{}", 1000 + number)).await,
                "NOERROR AD"
            );
        }
        assert!(story.asked_of(story.server()).len() <= 14, "{denial:?}");
        assert_eq!(story.ask("www.a.example").await, "NOERROR AD 192.0.2.1");
        story.net.edit("a.example", |zone| zone.add("xyz A 192.0.2.9"));
        pass(61).await;
        assert_eq!(story.ask("xyz.a.example").await, "NOERROR AD 192.0.2.9");
    }
}

#[tokio::test(start_paused = true)]
async fn neither_opt_out_nor_a_parents_proof_denies_a_child() {
    for denial in [Denial::Nsec, Denial::NSEC3, Denial::OPT_OUT] {
        let story = Story::signed(denial, "");
        story.net.add(Zone::new("sub.a.example", WWW));
        for number in 0..30 {
            story.ask(&format!("sub{number}.a.example")).await;
        }
        story.ask("sub.a.example DS").await;
        assert_eq!(story.ask("www.sub.a.example").await, "NOERROR 192.0.2.1");
        assert_eq!(story.ask("sub.a.example NS").await, "NOERROR ns.sub.a.example.");
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_secure_nxdomain_cuts_off_the_names_below() {
    for (mut story, later_sends) in [(Story::signed(Denial::Nsec, ""), 0), (Story::plain(""), 2)] {
        story.restart(|settings| settings.aggressive_nsec = false);
        story.ask("gone.a.example").await;
        assert_eq!(story.resolve("below.gone.a.example").await.cost.sends, later_sends);
    }
}

#[tokio::test(start_paused = true)]
async fn the_root_never_sees_more_than_a_top_level_label() {
    let story = Story::with([]);
    assert_eq!(story.ask("secret.printer.corp").await, "NXDOMAIN AD");
    assert_eq!(story.asked_of(story.net.server_of(".")), [". NS", "corp. A", ". DNSKEY"]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_cached_for_five_seconds_then_for_longer() {
    let story = Story::plain(WWW);
    story.alter("www.a.example", |reply| reply.rcode = odoh_wire::Rcode::SERVFAIL);
    for held in [5, 10, 20, 40, 60, 60] {
        assert_eq!(story.ask("www.a.example").await, "SERVFAIL EDE 22");
        pass(held - 1).await;
        assert_eq!(story.ask("www.a.example").await, "SERVFAIL EDE 13");
        pass(1).await;
    }
    story.net.mend(story.server());
    assert_eq!(story.ask("www.a.example").await, "NOERROR 192.0.2.1");
}

#[tokio::test(start_paused = true)]
async fn the_caches_stay_within_their_bytes() {
    let mut story = Story::plain(&format!("* TXT {}", "x".repeat(250)));
    story.restart(|settings| settings.cache_bytes = 200_000);
    for number in 0..1_000 {
        assert!(
            story.ask(&format!("www.n{number}.a.example TXT")).await.starts_with("NOERROR \"xx")
        );
    }
    assert!((50_000..=200_000).contains(&story.resolver.cache_bytes()));
}

#[tokio::test(start_paused = true)]
async fn a_failed_prefetch_does_not_hide_the_answer_that_is_still_fresh() {
    let story = Story::plain(WWW);
    story.ask("www.a.example").await;
    story.alter("www.a.example", |reply| reply.rcode = odoh_wire::Rcode::SERVFAIL);
    let prefetch = Options { min_ttl_left: 999, ..Options::default() };
    assert!(story.resolver.resolve(&question("www.a.example"), prefetch).await.outcome.is_err());
    assert_eq!(story.ask("www.a.example").await, "NOERROR 192.0.2.1");
}
