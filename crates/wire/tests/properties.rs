//! Property tests of names and answers, over seeded random inputs.

#![cfg(test)]

use odoh_wire::{
    Answer, Edns, Flags, MAX_MESSAGE_SIZE, Message, Name, Query, Question, REPLY_BLOCK, Record,
    Rtype,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

fn cases() -> Vec<StdRng> {
    (0..500).map(StdRng::seed_from_u64).collect()
}

/// Returns a random name from a small alphabet, so that names often share a suffix.
fn name(rng: &mut StdRng) -> Name {
    (0..rng.random_range(0..5)).fold(Name::root(), |name, _| {
        let label: Vec<_> =
            (0..rng.random_range(1..3)).map(|_| *b"aB.\0\xc0".choose(rng).unwrap()).collect();
        name.child(&label).unwrap()
    })
}

fn records(rng: &mut StdRng) -> Vec<Record> {
    let count = rng.random_range(0..12);
    let mut record = || {
        let (rtype, data) = match rng.random_range(0..4) {
            0 => (Rtype::A, rng.random::<[u8; 4]>().into()),
            1 => (Rtype::CNAME, name(rng).wire().into()),
            2 => (Rtype::DNAME, name(rng).wire().into()),
            _ => (Rtype(65_280), vec![0xc0; rng.random_range(0..300)]),
        };
        Record::new(name(rng), rtype, rng.random_range(0..1_000), data)
    };
    (0..count).map(|_| record()).collect()
}

fn query(rng: &mut StdRng) -> Message {
    Message::query(
        rng.random(),
        Flags::RD,
        Question::new(name(rng), Rtype::A),
        Some(Edns::new(true)),
    )
}

#[test]
fn names_survive_text_and_sort_by_their_labels_from_the_right() {
    let from_the_right =
        |name: &Name| name.labels().map(Vec::from).collect::<Vec<_>>().into_iter().rev();
    for rng in &mut cases() {
        let a = name(rng);
        let b = name(rng);
        assert_eq!(a.cmp(&b), from_the_right(&a).cmp(from_the_right(&b)), "{a} {b}");
        assert_eq!(a.to_string().parse(), Ok(a));
    }
}

#[test]
fn a_message_survives_compression() {
    for rng in &mut cases() {
        let message = Message { answer: records(rng), additional: records(rng), ..query(rng) };
        assert_eq!(Message::decode(&message.encode(MAX_MESSAGE_SIZE)), Ok(message));
    }
}

#[test]
fn a_cached_answer_equals_a_fresh_one_but_for_its_ttls_and_fills_whole_blocks() {
    for rng in &mut cases() {
        let asked = query(rng);
        let age = rng.random_range(0..500);
        let mut answer = Answer {
            authentic: rng.random(),
            records: records(rng),
            authority: records(rng),
            ..Answer::default()
        };
        let query = Query::decode_encrypted(&asked.encode(MAX_MESSAGE_SIZE)).unwrap();
        let cached = answer.encode(&query.question).unwrap();
        let reply = query.reply(&cached, |ttl| ttl.saturating_sub(age), MAX_MESSAGE_SIZE);
        assert!(reply.len().is_multiple_of(REPLY_BLOCK));

        let reply = Message::decode(&reply).unwrap();
        assert!(reply.replies_to(&asked));
        for record in answer.records.iter_mut().chain(&mut answer.authority) {
            record.ttl = record.ttl.saturating_sub(age);
        }
        assert_eq!(Answer::from_reply(reply), answer);
    }
}
