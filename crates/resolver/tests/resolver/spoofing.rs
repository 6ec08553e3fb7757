//! Defences against forged replies, mostly tested on real loopback sockets.

use std::collections::HashSet;

use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_testnet::{question, records};
use odoh_wire::{Flags, Message};
use tokio::net::UdpSocket;

use crate::fixture::Fixture;

#[tokio::test]
async fn a_reply_with_any_one_field_wrong_loses_to_the_true_one() {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let sockets = Sockets::default();
    let mut ports = HashSet::new();
    for id in 0..50 {
        let query = Message::query(id, Flags::NONE, question("www.a.example"), None);
        let genuine = Message {
            flags: Flags::QR,
            answer: records("www.a.example. A 192.0.2.1"),
            ..query.clone()
        };
        let forged =
            Message { answer: records("www.a.example. A 203.0.113.66"), ..genuine.clone() };
        let serve = async {
            let (_, client) = server.recv_from(&mut [0; 512]).await.unwrap();
            let other_port = UdpSocket::bind("127.0.0.1:0").await.unwrap();
            other_port.send_to(&forged.encode(512), client).await.unwrap();
            // Only Linux can bind any address in 127/8 without configuration.
            if let Ok(other_address) =
                UdpSocket::bind(("127.0.0.2", server.local_addr().unwrap().port())).await
            {
                other_address.send_to(&forged.encode(512), client).await.unwrap();
            }
            for wrong in [
                Message { id: id + 1, ..forged.clone() },
                Message { question: Some(question("www.b.example")), ..forged.clone() },
                Message { question: Some(question("www.a.example AAAA")), ..forged.clone() },
                Message { question: None, ..forged.clone() },
                Message { flags: Flags::NONE, ..forged.clone() },
            ] {
                server.send_to(&wrong.encode(512), client).await.unwrap();
            }
            // A server may change the name's case.
            let mut reply = genuine.encode(512);
            reply[13..16].copy_from_slice(b"WwW");
            server.send_to(&reply, client).await.unwrap();
            ports.insert(client.port());
        };
        let (reply, ()) = tokio::join!(
            sockets.exchange(server.local_addr().unwrap(), Protocol::Udp, &query),
            serve
        );
        assert_eq!(reply.unwrap(), genuine);
    }
    assert_eq!(sockets.unwanted_replies(), 50 * 5);
    assert!(ports.len() >= 45 && ports.iter().any(|port| *port < 32_768));
}

#[tokio::test(start_paused = true)]
async fn query_ids_are_random() {
    let fixture = Fixture::unsigned("* A 192.0.2.1");
    for number in 0..50 {
        fixture.ask(&format!("n{number}.a.example")).await;
    }
    let ids: Vec<_> = fixture.net.take_sent().iter().map(|sent| sent.query.id).collect();
    let steps: HashSet<_> = ids.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
    assert!(steps.len() >= 45);
}

#[tokio::test]
async fn a_query_tolerates_99_stray_packets_and_no_more() {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let query = Message::query(1, Flags::NONE, question("www.a.example"), None);
    for (strays, is_answered) in [(99, true), (100, false), (5_000, false)] {
        let serve = async {
            let (_, client) = server.recv_from(&mut [0; 512]).await.unwrap();
            for id in std::iter::repeat_n(2, strays).chain([query.id]) {
                let reply = Message { id, flags: Flags::QR, ..query.clone() };
                server.send_to(&reply.encode(512), client).await.unwrap();
            }
        };
        let sockets = Sockets::default();
        let ask = sockets.exchange(server.local_addr().unwrap(), Protocol::Udp, &query);
        let (reply, ()) = tokio::join!(ask, serve);
        assert_eq!(reply.is_ok(), is_answered);
        assert_eq!(sockets.unwanted_replies(), strays.min(100) as u64);
    }
}
