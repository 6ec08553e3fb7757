//! Fuzzes the state files: the saved caches, saved block lists, trust anchors and the times of keys.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use odoh::{DatedKey, Rotation, Stage, Suite};
use odoh_dns_service::fuzzing;
use odoh_resolver::{AnchorState, Resolver, Settings};
use odoh_testnet::Internet;

const CACHE: &[u8] = include_bytes!("../../crates/dns-service/tests/state-v1/cache.bin");
const RESOLVER: &[u8] = include_bytes!("../../crates/dns-service/tests/state-v1/resolver.bin");
/// The bytes of a cache file before its content.
const ENVELOPE_HEADER: usize = 24;
const ANCHORS: &[u8] = include_bytes!("../../odoh-target/tests/state-v1/trust-anchors.json");
/// A block list of `a.example`, as a gzip file with one uncompressed block.
const GZIPPED_LIST: &[u8] = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\x03\x01\x09\x00\xf6\xffa.example\xcc\xb5m\xb2\x09\x00\x00\x00";

/// Restores a resolver from `content`, checks that it can be saved again, and returns the number of
/// entries.
fn restore_resolver(mut content: &[u8]) -> usize {
    static NET: LazyLock<Arc<Internet>> = LazyLock::new(Internet::new);
    let mut settings = Settings::default();
    settings.cache_bytes = 1 << 20;
    // Without anchors, an input can easily match them and get its keys restored too.
    settings.trust_anchors.clear();
    let resolver = Resolver::new(&settings, NET.clone(), NET.clone());
    let count = resolver.restore(&mut content, Duration::ZERO).unwrap();
    resolver.save(&mut Vec::new()).unwrap();
    count
}

/// Checks that no reader panics, that trust anchors survive saving, and that key rotation copes
/// with any saved times.
pub fn check(input: &[u8]) {
    let _ = fuzzing::saved_answers(input);
    let _ = fuzzing::list_entries(input);
    restore_resolver(input);
    if let Ok(anchors) = serde_json::from_slice::<AnchorState>(input) {
        let saved = serde_json::to_vec(&anchors).unwrap();
        assert_eq!(serde_json::from_slice::<AnchorState>(&saved).unwrap(), anchors);
    }
    // Whatever times a key file holds, one key is current, and none outlives two epochs from now.
    if let ([now, created, expires, ..], _) = input.as_chunks() {
        let [now, created, expires] = [now, created, expires].map(|time| u64::from_be_bytes(*time));
        let rotation = Rotation::new(vec![Suite::X25519], 100).unwrap();
        let rng = &mut rand::rng();
        let saved = DatedKey { created, expires, ..rotation.generate(Suite::X25519, 0, rng) };
        let keys = rotation.advance(&[saved], now, rng);
        assert_eq!(keys.iter().filter(|key| key.stage == Stage::Current).count(), 1);
        assert!(keys.iter().all(|key| key.expires <= now.saturating_add(200)));
    }
}

/// Returns both saved caches, a trust anchor file and a compressed block list.
pub fn seeds() -> Vec<Vec<u8>> {
    // `saved_answers` appends the checksum itself, so that mutated inputs get past it.
    let cache = &CACHE[..CACHE.len() - size_of::<u32>()];
    assert_eq!(fuzzing::saved_answers(cache), Some(1));
    assert_eq!(fuzzing::list_entries(GZIPPED_LIST), Some(1));
    let entries = &RESOLVER[ENVELOPE_HEADER..RESOLVER.len() - size_of::<u32>()];
    let after_anchors = entries.splitn(2, |byte| *byte == b'\n').last().unwrap();
    let resolver = [b"{\"anchors\":{\"zones\":[]}}\n", after_anchors].concat();
    assert_eq!(restore_resolver(&resolver), 12);
    [cache, &resolver, ANCHORS, GZIPPED_LIST].map(Vec::from).into()
}
