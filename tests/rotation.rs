//! Key rotation, with the time supplied by each test.

#![cfg(test)]

use odoh::{Config, DatedKey, KeyRing, Padding, Plaintext, Rotation, SealedQuery, Stage, Suite};

const EPOCH: u64 = 100;
const START: u64 = 1_000_000;

fn rotation(suites: &[Suite]) -> Rotation {
    Rotation::new(suites.into(), EPOCH as u32).unwrap()
}

fn advance(keys: &[DatedKey], now: u64) -> Vec<DatedKey> {
    rotation(&[Suite::X25519]).advance(keys, now, &mut rand::rng())
}

/// Returns the config that a target with these keys publishes first.
fn first(keys: &[DatedKey]) -> Config {
    KeyRing::new(keys).configs(0).configs()[0].clone()
}

/// Returns whether a target with these keys opens a query sealed to `config`.
fn accepts(keys: &[DatedKey], config: &Config) -> bool {
    let query = Plaintext::new(b"?", Padding::QUERY).unwrap();
    let (sealed, _) = config.seal(query, &mut rand::rng()).unwrap();
    KeyRing::new(keys).open(&SealedQuery::decode(&sealed).unwrap()).is_ok()
}

#[test]
fn a_key_is_first_for_one_epoch_accepted_for_another_and_then_gone() {
    let mut keys = advance(&[], START);
    let original = first(&keys);
    for (age, is_first, is_accepted, count) in
        [(99, true, true, 1), (100, false, true, 2), (199, false, true, 2), (200, false, false, 2)]
    {
        keys = advance(&keys, START + age);
        let seen = (first(&keys) == original, accepts(&keys, &original), keys.len());
        assert_eq!(seen, (is_first, is_accepted, count), "at {age}");
    }
}

#[test]
fn no_listed_key_is_dropped_within_the_max_age() {
    for (epoch, is_shared) in [(2, false), (2, true), (7, false), (7, true)] {
        let rotation = Rotation::new(vec![Suite::X25519], epoch).unwrap();
        let mut keys = Vec::new();
        // The published lists that clients may still have cached, each with its expiry.
        let mut cached_lists = Vec::new();
        for now in START..START + 4 * u64::from(epoch) {
            keys = match is_shared {
                true => rotation.shared(&[7; 32], now),
                false => rotation.advance(&keys, now, &mut rand::rng()),
            };
            let until = now + rotation.max_age();
            cached_lists.push((KeyRing::new(&keys).configs(until), until));
            cached_lists.retain(|(_, until)| now <= *until);
            let mut cached = cached_lists.iter().flat_map(|(list, _)| list.configs());
            assert!(cached.all(|config| accepts(&keys, config)), "{epoch} s, at {now}");
        }
    }
}

#[test]
fn after_a_clock_jump_the_current_key_is_accepted_and_rotation_continues() {
    let before = advance(&advance(&[], START), START + EPOCH);
    for now in [0, START - 1, 1_000 * START, u64::MAX - 2 * EPOCH] {
        let after = advance(&before, now);
        assert!(accepts(&after, &first(&before)), "at {now}");
        let later = advance(&after, now + EPOCH);
        assert_ne!(first(&later), first(&after), "at {now}");
        assert!(later.len() == 2 && accepts(&later, &first(&after)), "at {now}");
    }
}

#[test]
fn changing_the_suites_retires_the_removed_one_and_keeps_other_keys() {
    let rng = &mut rand::rng();
    let old = rotation(&[Suite::X25519, Suite::P256]).advance(&[], START, rng);
    let new = rotation(&[Suite::X_WING, Suite::X25519]).advance(&old, START + 1, rng);
    let stages: Vec<_> = new.iter().map(|key| (key.suite.name(), key.stage)).collect();
    assert_eq!(
        stages,
        [("x-wing", Stage::Current), ("x25519", Stage::Current), ("p256", Stage::Retiring)]
    );
    assert_eq!(new[1], old[0]);
}

#[test]
fn replicas_agree_while_their_clocks_are_within_an_epoch() {
    let at = |secret: u8, now| rotation(&[Suite::X25519]).shared(&[secret; 32], now);
    let published = first(&at(1, START));
    let skews = [-101, -100, -1, 0, 199, 200];
    let accepted = skews.map(|skew| accepts(&at(1, START.strict_add_signed(skew)), &published));
    assert_eq!(accepted, [false, true, true, true, true, false]);
    assert!(!accepts(&at(2, START), &published));
    let early = KeyRing::new(&at(1, START - 1)).configs(0);
    assert!(!early.configs().contains(&published), "the next key is not listed");
}

/// The expected seed was computed with Python's `hmac`. If the derivation changed, replicas would
/// disagree on their keys during a rolling upgrade.
#[test]
fn the_shared_derivation_is_fixed_and_differs_by_suite() {
    let keys = rotation(&[Suite::X25519, Suite::X25519_CHACHA20]).shared(&[1; 32], START);
    assert_eq!(
        data_encoding::HEXLOWER.encode(&keys[0].seed[..16]),
        "c724295c95e054466edd229db1b63e6f"
    );
    assert_ne!(keys[0].seed, keys[1].seed);
}
