//! Fuzzes DNS messages: decoding, encoding, and the form in which answers are cached.

use odoh_testnet::{question, records};
use odoh_wire::dnssec::{Dnskey, Ds, Rrsig};
use odoh_wire::{
    Answer, Edns, ErrorCode, Flags, MAX_MESSAGE_SIZE, Message, Query, Rejected, Rrset,
};

/// Checks that every error reply decodes, and that a message survives encoding and caching.
pub fn check(input: &[u8]) {
    match Query::decode_encrypted(input) {
        Ok(query) => drop(Message::decode(&query.error(odoh_wire::Rcode::REFUSED, None)).unwrap()),
        Err(Rejected::Reply(reply)) => {
            assert!(Message::decode(&reply).unwrap().flags.has(Flags::QR))
        }
        Err(Rejected::Ignore) => {}
    }
    // Whatever is taken for a reply must match the query.
    let query = seed_query();
    if let Some(Ok(reply)) = Message::decode_reply(input, &query) {
        assert!(reply.replies_to(&query));
    }
    let Ok(message) = Message::decode(input) else { return };
    for record in message.answer.iter().chain(&message.authority) {
        let data = &record.data;
        // The results do not matter, as long as nothing panics.
        let _ = record.data_text();
        let _ = data.target(record.rtype);
        let _ = data.addresses(record.rtype);
        let _ = data.canonical(record.rtype);
        let _ = data.soa_minimum();
        let _ = Rrsig::parse(data);
        let _ = Dnskey::parse(data);
        let _ = Ds::parse(data);
        assert!(record.name.to_string().parse() == Ok(record.name.clone()));
    }
    let _ = Rrset::group(message.answer.clone());
    let _ = message.edns.as_ref().map(Edns::subnet);
    let encoded = message.encode(MAX_MESSAGE_SIZE);
    assert_eq!(Message::decode(&encoded).unwrap().encode(MAX_MESSAGE_SIZE), encoded);

    let Some(question) = message.question.clone() else { return };
    let answer = Answer::from_reply(message);
    if let Some(cached) = answer.encode(&question) {
        let again = Answer::from_reply(Message::decode(&cached.to_reply(&question)).unwrap());
        assert_eq!(
            again.encode(&question).unwrap().to_reply(&question),
            cached.to_reply(&question)
        );
    }
}

fn seed_query() -> Message {
    let edns = Edns::new(true).with_error(Some(&ErrorCode::BLOCKED.because("text")));
    let edns = edns.with_cookie([7; 24][..].into()).padded(0, 32);
    Message::query(1, Flags::RD, question("www.a.example"), Some(edns))
}

/// Returns a query, and replies with many types of record.
pub fn seeds() -> Vec<Vec<u8>> {
    let query = seed_query();
    let lines = [
        "www.a.example. CNAME b.example.\nb.example. A 192.0.2.1\nb.example. AAAA ::1",
        "a.example. SOA ns.a.example. me.a.example. 1 2 3 4 5\na.example. MX 1 mx.a.example.",
        "a.example. HTTPS 1 b.example. alpn=h2 ipv4hint=192.0.2.1\na.example. TXT \"a\" \"b\"",
        "a.example. NAPTR 1 1 \"u\" \"s\" \"r\" b.example.\na.example. SRV 1 1 1 b.example.",
        "a.example. RRSIG A 15 2 300 2 1 7 a.example. AAAA\na.example. NSEC b.example. A NS",
        "a.example. DNSKEY 257 3 15 AAAA\na.example. DS 1 15 2 00\na.example. NSEC3 1 0 0 - 00000000 A",
    ];
    let replies =
        lines.map(|text| Message { flags: Flags::QR, answer: records(text), ..query.clone() });
    replies.iter().chain([&query]).map(|message| message.encode(MAX_MESSAGE_SIZE)).collect()
}
