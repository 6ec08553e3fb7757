//! Fuzzes ODoH config lists, sealed queries and sealed replies.

use std::sync::LazyLock;

use odoh::{ConfigList, KeyPair, Padding, Plaintext, ReplyOpener, SealedQuery, SealedReply, Suite};
use rand::SeedableRng;
use rand::rngs::StdRng;

const QUERY: &[u8] = b"query";
const REPLY: &[u8] = b"reply";

static KEYS: LazyLock<Vec<KeyPair>> =
    LazyLock::new(|| Suite::ALL.iter().map(|suite| KeyPair::derive(*suite, &[7; 66])).collect());

/// Seals [`QUERY`] with fixed randomness, so that the replies in the corpus open in every run.
fn seal(key: &KeyPair) -> (Vec<u8>, ReplyOpener) {
    let query = Plaintext::new(QUERY, Padding::Exactly(3)).unwrap();
    key.config().seal(query, &mut StdRng::seed_from_u64(0)).unwrap()
}

/// Checks that a config list survives encoding, and that no altered message opens.
pub fn check(input: &[u8]) {
    if let Ok(list) = ConfigList::decode(input) {
        if let Ok(encoded) = list.encode() {
            assert!(ConfigList::decode(&encoded).unwrap().configs() == list.configs());
        }
        if let Some(config) = list.configs().first() {
            let _ = config.seal(Plaintext::new(QUERY, Padding::QUERY).unwrap(), &mut rand::rng());
        }
    }
    // Only an unaltered seed may open.
    if let Ok(query) = SealedQuery::decode(input) {
        for (opened, _) in KEYS.iter().filter_map(|key| key.open(&query).ok()) {
            assert_eq!(opened.dns_message(), QUERY);
        }
    }
    if let Ok(reply) = SealedReply::decode(input) {
        let (_, opener) = seal(&KEYS[0]);
        if let Ok(opened) = opener.open(&reply) {
            assert_eq!(opened.dns_message(), REPLY);
        }
    }
}

/// Returns a sealed query, its reply and a config list for each suite.
pub fn seeds() -> Vec<Vec<u8>> {
    let seeds_for = |key: &KeyPair| {
        let (query, _) = seal(key);
        let (_, sealer) = key.open(&SealedQuery::decode(&query).unwrap()).unwrap();
        let reply =
            sealer.seal(&Plaintext::new(REPLY, Padding::Exactly(3)).unwrap(), &mut rand::rng());
        let list = ConfigList::from_iter([key.config().clone(), KEYS[0].config().clone()]);
        [query, reply.unwrap(), list.encode().unwrap()]
    };
    KEYS.iter().flat_map(seeds_for).collect()
}
