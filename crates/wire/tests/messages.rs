//! Decoding and encoding of well-formed and malformed messages.

#![cfg(test)]

use odoh_wire::{
    Answer, DecodeError, Edns, Flags, MAX_MESSAGE_SIZE, Message, Name, Query, Question, Rcode,
    Record, Rejected, Rtype, zone_text,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const QUESTION: &[u8] = b"\x03WwW\x07example\0\0\x01\0\x01";

/// Returns a message with a fixed ID, the RD flag, these section counts and this body.
fn packet(counts: [u8; 4], body: &[&[u8]]) -> Vec<u8> {
    [&[0x12, 0x34, 1, 0][..], counts.map(|count| [0, count]).as_flattened(), &body.concat()]
        .concat()
}

/// Returns an encoded record whose owner is a pointer to the question's name.
fn record(rtype: u8, data: &[u8]) -> Vec<u8> {
    [&[0xc0, 12, 0, rtype, 0, 1, 0, 0, 0, 9], &(data.len() as u16).to_be_bytes()[..], data].concat()
}

fn records(text: &str) -> Vec<Record> {
    zone_text::parse(text, &Name::root()).unwrap().into_iter().map(|(_, record)| record).collect()
}

/// The types whose data holds a name, with sample bytes for the fields before and after it.
const TYPES_WITH_NAMES: [(&[u8], &[u8], &[u8]); 8] = [
    (&[2, 3, 4, 5, 7, 8, 9, 12, 39], b"", b""),
    (&[6], b"\0", &[1; 20]),
    (&[14, 17], b"\0", b""),
    (&[15, 18, 21, 36], b"AB", b""),
    (&[24, 46], &[b'A'; 18], b""),
    (&[26], b"AB\0", b""),
    (&[33], b"ABCDEF", b""),
    (&[35], b"ABCD\x01U\x01S\0", b""),
];

#[test]
fn inner_names_are_expanded_keep_their_case_and_are_lowered_for_signing() {
    for (types, before, after) in
        TYPES_WITH_NAMES.into_iter().chain([(&[30][..], &b""[..], &b"A"[..])])
    {
        for &rtype in types {
            let data = [before, b"\xc0\x0c", after].concat();
            let decoded =
                Message::decode(&packet([1, 1, 0, 0], &[QUESTION, &record(rtype, &data)])).unwrap();
            let data = &decoded.answer[0].data;
            assert_eq!(**data, [before, b"\x03WwW\x07example\0", after].concat());
            assert_eq!(
                data.canonical(Rtype(rtype.into())),
                [before, b"\x03www\x07example\0", after].concat()
            );
            assert_eq!(Message::decode(&decoded.encode(512)).unwrap(), decoded);
        }
    }
    for record in records("a. NSEC B.a. A\na. SVCB 1 B.a.") {
        assert_eq!(record.data.canonical(record.rtype), *record.data);
    }
}

#[test]
fn data_cut_at_any_byte_is_refused_and_never_reads_the_next_record() {
    for (types, before, after) in TYPES_WITH_NAMES {
        let data = [before, b"\x01a\0", after].concat();
        for (&rtype, length) in
            types.iter().flat_map(|rtype| (0..data.len()).map(move |length| (rtype, length)))
        {
            let cut = packet(
                [1, 2, 0, 0],
                &[QUESTION, &record(rtype, &data[..length]), &record(1, &[0; 4])],
            );
            assert_eq!(
                Message::decode(&cut),
                Err(DecodeError::BadRdata),
                "type {rtype} at {length}"
            );
        }
    }
}

#[test]
fn pointers_may_not_loop_and_stop_at_256() {
    let looping = packet([1, 0, 0, 0], &[b"\x01a\xc0\x0c\0\x01\0\x01"]);
    assert_eq!(Message::decode(&looping), Err(DecodeError::BadName));
    for (pointers, outcome) in [(256, Ok(())), (257, Err(DecodeError::BadRdata))] {
        // Each pointer in the first record leads to the one before, and the first to the question.
        let start = 12 + QUESTION.len() as u16 + 12;
        let targets = [12].into_iter().chain((0..pointers - 1).map(|index| start + 2 * index));
        let chain: Vec<u8> = targets.flat_map(|target| (0xc000 | target).to_be_bytes()).collect();
        let (chain, last) = chain.split_at(chain.len() - 2);
        let chained = packet([1, 2, 0, 0], &[QUESTION, &record(99, chain), &record(5, last)]);
        assert_eq!(Message::decode(&chained).map(drop), outcome);
    }
}

#[test]
fn a_huge_set_compresses_against_120_names_only() {
    let text: String = (0..1_500).map(|n| format!("a. 1 MX 1 h{}.a.\n", n / 2)).collect();
    let message = Message { answer: records(&text), ..Message::default() };
    let encoded = message.encode(MAX_MESSAGE_SIZE);
    assert_eq!(Message::decode(&encoded).unwrap(), message);
    let written =
        |label: &[u8]| encoded.windows(label.len()).filter(|bytes| *bytes == label).count();
    assert_eq!([written(b"\x04h118"), written(b"\x04h119")], [1, 2]);
}

/// Returns an encoded OPT record.
fn opt(version: u8, options: &[u8]) -> Vec<u8> {
    [&[0, 0, 41, 16, 0, 0, version, 0, 0], &(options.len() as u16).to_be_bytes()[..], options]
        .concat()
}

#[test]
fn of_5000_options_100_are_read_and_none_is_echoed() {
    let flood = packet([1, 0, 0, 1], &[QUESTION, &opt(0, &[0, 10, 0, 1, 7].repeat(5_000))]);
    assert_eq!(Message::decode(&flood).unwrap().edns.unwrap().options.len(), 100);
    let reply = Query::decode(&flood).ok().unwrap().error(Rcode::SERVFAIL, None);
    assert_eq!(Message::decode(&reply).unwrap().edns, Some(Edns::new(false)));
}

#[test]
fn an_error_is_padded_too_on_an_encrypted_transport() {
    let mut update = packet([1, 0, 0, 1], &[QUESTION, &opt(0, &[])]);
    update[2] = 0x28;
    let Err(Rejected::Reply(reply)) = Query::decode_encrypted(&update) else { panic!() };
    assert_eq!(reply.len(), odoh_wire::REPLY_BLOCK);
}

#[test]
fn an_invalid_query_is_ignored_or_gets_an_error_without_records() {
    let rejection = |packet: &[u8]| match Query::decode(packet).err().unwrap() {
        Rejected::Ignore => None,
        Rejected::Reply(reply) => Some(
            Message::decode(&reply).map(|reply| (reply.rcode, reply.question.is_some())).unwrap(),
        ),
    };
    let with_flags = |flags: u8| [&[0, 0, flags], &packet([1, 0, 0, 0], &[QUESTION])[3..]].concat();
    let formerr = Some((Rcode::FORMERR, false));
    assert_eq!(rejection(&[0; 11]), None);
    assert_eq!(rejection(&with_flags(0x80)), None);
    assert_eq!(rejection(&with_flags(0x28)), Some((Rcode::NOTIMP, false)));
    assert_eq!(rejection(&packet([0; 4], &[])), formerr);
    assert_eq!(rejection(&packet([2, 0, 0, 0], &[QUESTION, QUESTION])), formerr);
    assert_eq!(rejection(&packet([1, 0, 0, 0], &[b"\xc0\x04\0\x01\0\x01"])), formerr);
    assert_eq!(rejection(&packet([1, 0, 0, 2], &[QUESTION, &opt(0, &[]), &opt(0, &[])])), formerr);
    assert_eq!(rejection(&packet([1, 0, 0, 1], &[QUESTION, &opt(0, &[0, 10, 0, 9])])), formerr);
    assert_eq!(
        rejection(&packet([1, 0, 0, 1], &[QUESTION, &opt(1, &[])])),
        Some((Rcode::BADVERS, true))
    );
}

#[test]
fn a_reply_has_the_clients_id_and_case_and_aged_ttls() {
    let query = Query::decode(&packet([1, 0, 0, 0], &[QUESTION])).ok().unwrap();
    let answer = Answer { records: records("www.example. 60 A 192.0.2.1"), ..Answer::default() };
    let reply = query.reply(&answer.encode(&query.question).unwrap(), |ttl| ttl - 51, 512);
    let expected =
        [b"\x12\x34\x81\x80\0\x01\0\x01\0\0\0\0", QUESTION, &record(1, &[192, 0, 2, 1])].concat();
    assert_eq!(reply, expected);
}

#[test]
fn corrupted_messages_never_panic_and_round_trip_if_they_decode() {
    let text = "a. 1 SOA n.a. h.a. 1 2 3 4 5\na. 1 MX 1 m.a.\na. 1 HTTPS 1 . ipv4hint=10.0.0.1 alpn=h2\n\
        a. 1 NSEC b.a. A MX\na. 1 NAPTR 1 1 u s r x.a.\na. 1 TXT hi\na. 1 CAA 0 issue x\n\
        a. 1 NSEC3 1 0 0 - 2t7b4g4vsa5smi47k61mv5bv1a22bojr A\na. 1 RRSIG A 8 1 1 20300101000000 20200101000000 1 a. AAAA";
    let question = Question::new("a".parse().unwrap(), Rtype::A);
    let whole = Message {
        answer: records(text),
        ..Message::query(1, Flags::RD, question, Some(Edns::new(true)))
    };
    let whole = whole.encode(512);
    let mut rng = StdRng::seed_from_u64(1);
    let mut decoded = 0;
    for _ in 0..20_000 {
        let mut damaged = whole.clone();
        for _ in 0..rng.random_range(1..4) {
            damaged[rng.random_range(0..whole.len())] =
                [0, 1, 0xc0, rng.random()][rng.random_range(0..4)];
        }
        let _ = Query::decode(&damaged);
        let Ok(message) = Message::decode(&damaged) else { continue };
        for record in &message.answer {
            assert_eq!(record.to_string().contains(" IN "), record.class == odoh_wire::Class::IN);
        }
        assert_eq!(
            Message::decode(&message.encode(MAX_MESSAGE_SIZE)).unwrap().answer,
            message.answer
        );
        decoded += 1;
    }
    assert!(decoded > 1_000);
}

#[test]
fn data_of_another_class_is_never_compressed() {
    let mut answer = records("a.example. 1 NS a.example.");
    answer[0].class = odoh_wire::Class(3);
    let message = Message { answer, ..Message::default() };
    assert_eq!(Message::decode(&message.encode(512)), Ok(message));
}

#[test]
fn malformed_zone_text_is_an_error_with_its_line() {
    for (text, problem) in [
        ("a. 1 TXT ( x", "this parenthesis is never closed"),
        ("a. 1 TXT \"x", "this quote is never closed"),
        ("a..b. 1 A 192.0.2.1", "bad name"),
        ("a. 1 CNAME b..c.", "the data does not fit the type"),
        ("a. 1 A \\# 3 000000", "the data does not fit the type"),
    ] {
        let text = format!("a. 1 TXT \"(\\\"\" \\( ; (\"\n{text}");
        let error = zone_text::parse(&text, &Name::root()).unwrap_err();
        assert_eq!(error.line, 2, "{text}");
        assert_eq!(error.problem, problem, "{text}");
    }
}
