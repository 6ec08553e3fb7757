//! Fuzzes the state files: the saved cache, saved block lists, trust anchors and the times of keys.

use odoh::{DatedKey, Rotation, Stage, Suite};
use odoh_dns_service::fuzzing;
use odoh_resolver::AnchorState;

const CACHE: &[u8] = include_bytes!("../../crates/dns-service/tests/state-v1/cache.bin");
const ANCHORS: &[u8] = include_bytes!("../../odoh-target/tests/state-v1/trust-anchors.json");
/// A block list of `a.example`, as a gzip file with one uncompressed block.
const GZIPPED_LIST: &[u8] = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\x03\x01\x09\x00\xf6\xffa.example\xcc\xb5m\xb2\x09\x00\x00\x00";

/// Checks that no reader panics, that trust anchors survive saving, and that key rotation copes
/// with any saved times.
pub fn check(input: &[u8]) {
    let _ = fuzzing::saved_answers(input);
    let _ = fuzzing::list_entries(input);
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

/// Returns a saved cache, a trust anchor file and a compressed block list.
pub fn seeds() -> Vec<Vec<u8>> {
    // `saved_answers` appends the checksum itself, so that mutated inputs get past it.
    let cache = &CACHE[..CACHE.len() - size_of::<u32>()];
    assert_eq!(fuzzing::saved_answers(cache), Some(1));
    assert_eq!(fuzzing::list_entries(GZIPPED_LIST), Some(1));
    [cache, ANCHORS, GZIPPED_LIST].map(Vec::from).into()
}
