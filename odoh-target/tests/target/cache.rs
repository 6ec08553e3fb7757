//! The cache across restarts.

use std::fs;

use odoh_wire::{Flags, Rcode};

use crate::{Fixture, eventually};

const FILE: &str = "state/cache.bin";
const RESOLVER_FILE: &str = "state/resolver.bin";

/// Lets a target fill and save its cache. Then stops the name servers, so that any later answer
/// must come from the saved cache.
async fn with_saved_cache() -> Fixture {
    let mut fixture = Fixture::new();
    let target = fixture.start();
    for asked in ["www.a.example", "no.a.example", "cloaked.a.example", "bad.a.example"] {
        target.plain(asked).await;
    }
    target.stop();
    fixture.servers = None;
    fixture
}

#[tokio::test(flavor = "multi_thread")]
async fn saved_answers_are_aged_and_filtered_by_the_current_block_lists() {
    let fixture = with_saved_cache().await;
    let target = fixture.start();
    eventually(async || target.metric("odoh_dns_cache_bytes") > 0.0).await;
    let reply = target.plain("www.a.example").await;
    assert!(reply.flags.has(Flags::AD) && (1..300).contains(&reply.answer[0].ttl));
    assert_eq!(target.plain("no.a.example").await.rcode, Rcode::NXDOMAIN);
    assert_eq!(target.plain("cloaked.a.example").await.rcode, Rcode::NXDOMAIN);
    assert_eq!(target.metric(r#"odoh_dns_replies_total{source="blocked",rcode="NXDOMAIN"}"#), 1.0);
    assert!(target.stop().contains("loaded 3 cached answers"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_is_saved_at_intervals_and_deleted_once_switched_off() {
    let fixture = Fixture::with("cache.save_every = '1s'");
    let target = fixture.start();
    target.plain("www.a.example").await;
    eventually(async || fixture.site.path(RESOLVER_FILE).exists()).await;
    drop(target);
    assert!(fixture.start().stop().contains("loaded 1 cached"));
    fixture.configure("cache.persist = false");
    let target = fixture.start();
    target.plain("www.a.example").await;
    target.stop();
    assert!(!fixture.site.path(FILE).exists() && !fixture.site.path(RESOLVER_FILE).exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_or_mismatched_file_is_skipped_with_a_warning() {
    let fixture = with_saved_cache().await;
    let good = fs::read(fixture.site.path(FILE)).unwrap();
    let with_byte = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    let middle = good.len() / 2;
    for (content, config, warning) in [
        (with_byte(middle, !good[middle]), "", "it is damaged"),
        (good[..middle].into(), "", "it is damaged"),
        (Vec::new(), "", "it is damaged"),
        (with_byte(11, 2), "", "it is damaged"),
        (good.clone(), "filter.rebind_protection = true", "other settings"),
        (good.clone(), "cache.max_ttl = '1m'", "other settings"),
    ] {
        fixture.site.write(FILE, &content);
        fixture.configure(config);
        let log = fixture.start().stop();
        assert!(log.contains(warning) && !log.contains("cached answers"), "{log}");
    }
    fixture.configure("");
    let anchor = fs::read_to_string(fixture.site.path("anchor")).unwrap();
    fixture.site.write("anchor", anchor.replace("a.example", "b.example"));
    assert!(fixture.start().stop().contains("other settings"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_resolvers_file_is_loaded_only_if_intact_and_saved_under_the_same_settings() {
    let fixture = with_saved_cache().await;
    let good = fs::read(fixture.site.path(RESOLVER_FILE)).unwrap();
    for (content, config, expected) in [
        // The zone's keys, and its server's distance.
        (&good[..], "", "loaded 2 delegations, keys and name servers"),
        (&good[1..], "", "resolver.bin is not loaded: it is damaged"),
        (&good[..], "cache.max_ttl = '1m'", "resolver.bin is not loaded: it was saved under other"),
    ] {
        fixture.site.write(RESOLVER_FILE, content);
        fixture.configure(config);
        let log = fixture.start().stop();
        assert!(log.contains(expected), "{log}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_file_is_not_replaced() {
    let fixture = Fixture::new();
    fs::create_dir(fixture.site.path("state")).unwrap();
    let newer = fixture.site.write(FILE, b"ODOHCACH\0\0\0\x02\x1f\x67\xc8\x14");
    let target = fixture.start();
    target.plain("www.a.example").await;
    assert!(target.stop().contains("format version 2, from a newer release"));
    assert_eq!(fs::read(newer).unwrap().len(), 16);
}

#[tokio::test]
async fn a_reload_applies_no_part_of_a_key_that_takes_a_restart() {
    let fixture = Fixture::new();
    let mut target = fixture.start();

    // Without the special-use zones, the name would go to the resolver, which can reach no root.
    fixture.site.write("target.toml", format!("{}\nspecial_use_zones = false", fixture.common));
    target.process.signal("HUP");
    target.process.wait_for("it takes a restart to change resolver");
    assert_eq!(target.plain("a.onion").await.rcode, odoh_wire::Rcode::NXDOMAIN);
}

#[tokio::test]
async fn a_ttl_does_not_show_when_its_name_was_fetched() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let mut ttls = Vec::new();
    for number in 0..30 {
        ttls.push(target.plain(&format!("n{number}.a.example")).await.answer[0].ttl);
    }
    let lowest = *ttls.iter().min().unwrap();
    let highest = *ttls.iter().max().unwrap();
    assert!(lowest >= 2_600 && highest <= 3_000 && highest - lowest > 100, "{ttls:?}");
}
