//! Property tests of sealing and padding, over seeded random messages.

use odoh::{KeyPair, Padding, Plaintext, SealedQuery, SealedReply, Suite};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn random_bytes(rng: &mut StdRng, max_length: usize) -> Vec<u8> {
    (0..rng.random_range(1..=max_length)).map(|_| rng.random()).collect()
}

#[test]
fn messages_round_trip_and_a_query_with_a_flipped_bit_is_rejected() {
    let rng = &mut StdRng::seed_from_u64(1);
    for suite in Suite::ALL.iter().chain([&Suite::X25519; 50]) {
        let key = KeyPair::generate(*suite, rng);
        let query = random_bytes(rng, 600);
        let reply = random_bytes(rng, 5_000);
        let padded = Plaintext::new(&query, Padding::Exactly(rng.random_range(0..500))).unwrap();
        let (mut sealed, opener) = key.config().seal(padded, rng).unwrap();
        let (opened, sealer) = key.open(&SealedQuery::decode(&sealed).unwrap()).unwrap();
        let sealed_reply =
            sealer.seal(&Plaintext::new(&reply, Padding::REPLY).unwrap(), rng).unwrap();
        let answered = opener.open(&SealedReply::decode(&sealed_reply).unwrap()).unwrap();
        assert_eq!(opened.dns_message(), query);
        assert_eq!(answered.dns_message(), reply);

        let bit = rng.random_range(0..8 * sealed.len());
        sealed[bit / 8] ^= 1 << (bit % 8);
        assert!(!SealedQuery::decode(&sealed).is_ok_and(|query| key.open(&query).is_ok()));
    }
}

#[test]
fn padding_is_the_least_that_fills_a_block() {
    let rng = &mut StdRng::seed_from_u64(2);
    for _ in 0..500 {
        let message = random_bytes(rng, 2_000);
        let block = rng.random_range(1..1_000);
        let zeros = Plaintext::new(&message, Padding::ToBlock(block)).unwrap().padding_length();
        assert!(zeros < block.into() && (message.len() + zeros).is_multiple_of(block.into()));
    }
}
