//! Exchanges with `odoh-rs`, and the sizes that other peers rely on.

#![cfg(test)]

use odoh::{
    ConfigList, KeyPair, Padding, Plaintext, ReplySealer, SealError, SealedQuery, SealedReply,
    Suite,
};
use odoh_rs::{
    ObliviousDoHConfigs, ObliviousDoHKeyPair, ObliviousDoHMessagePlaintext, compose, parse,
};
use rand::rng;

#[test]
fn our_client_interoperates_with_an_odoh_rs_target() {
    let key = ObliviousDoHKeyPair::new(&mut rng());
    let published = compose(&ObliviousDoHConfigs::from(vec![key.public().clone().into()])).unwrap();
    let config = ConfigList::decode(&published).unwrap().configs()[0].clone();
    let (sealed, opener) =
        config.seal(Plaintext::new(b"question", Padding::QUERY).unwrap(), &mut rng()).unwrap();

    let (query, secret) = odoh_rs::decrypt_query(&parse(&mut &sealed[..]).unwrap(), &key).unwrap();
    assert_eq!(&query.clone().into_msg()[..], b"question");
    assert_eq!(query.padding_len(), 376);
    let reply = ObliviousDoHMessagePlaintext::new(b"answer", 5);
    let reply =
        compose(&odoh_rs::encrypt_response(&query, &reply, secret, rand::random()).unwrap())
            .unwrap();

    assert_eq!(
        opener.open(&SealedReply::decode(&reply).unwrap()).unwrap().dns_message(),
        b"answer"
    );
}

#[test]
fn an_odoh_rs_client_interoperates_with_our_target() {
    let key = KeyPair::generate(Suite::X25519, &mut rng());
    let published = ConfigList::from_iter([key.config().clone()]).encode().unwrap();
    let config =
        parse::<ObliviousDoHConfigs, _>(&mut &published[..]).unwrap().supported().remove(0).into();
    let query = ObliviousDoHMessagePlaintext::new(b"question", 0);
    let (sealed, secret) = odoh_rs::encrypt_query(&query, &config, &mut rng()).unwrap();

    let (opened, sealer) =
        key.open(&SealedQuery::decode(&compose(&sealed).unwrap()).unwrap()).unwrap();
    assert_eq!(opened.dns_message(), b"question");
    let reply =
        sealer.seal(&Plaintext::new(b"answer", Padding::REPLY).unwrap(), &mut rng()).unwrap();

    let reply =
        odoh_rs::decrypt_response(&query, &parse(&mut &reply[..]).unwrap(), secret).unwrap();
    assert_eq!(&reply.into_msg()[..], b"answer");
}

#[test]
fn queries_have_one_size_and_replies_fill_blocks_up_to_the_maximum() {
    let key = KeyPair::generate(Suite::X25519, &mut rng());
    let seal = |length| {
        let query = Plaintext::new(&vec![1; length], Padding::QUERY).unwrap();
        let (sealed, _) = key.config().seal(query, &mut rng()).unwrap();
        sealed
    };
    // The shortest DNS query has 17 bytes, and the longest name with an OPT record takes 282.
    assert_eq!([seal(17).len(), seal(282).len()], [473; 2]);

    let reply = |length| {
        let (_, sealer) = key.open(&SealedQuery::decode(&seal(17)).unwrap()).unwrap();
        sealer
            .seal(&Plaintext::new(&vec![1; length], Padding::REPLY)?, &mut rng())
            .map(|sealed| sealed.len())
    };
    assert_eq!([reply(1), reply(468), reply(469)], [Ok(509), Ok(509), Ok(977)]);
    assert!(reply(ReplySealer::MAX_DNS_MESSAGE).is_ok());
    assert_eq!(reply(ReplySealer::MAX_DNS_MESSAGE + 1), Err(SealError::TooLarge));
}

#[test]
fn debug_shows_no_query() {
    let key = KeyPair::generate(Suite::X25519, &mut rng());
    let query = Plaintext::new(&[77; 9], Padding::QUERY).unwrap();
    let (_, opener) = key.config().seal(query.clone(), &mut rng()).unwrap();
    assert_eq!(
        format!("{query:?} {opener:?}"),
        "Plaintext { .. } ReplyOpener(ReplySecret { suite: x25519, .. })"
    );
}
