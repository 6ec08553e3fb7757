//! A target whose limit on requests is full.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use odoh_transport::client::Fetch;
use odoh_wire::{Message, Rcode};

use crate::Fixture;
use crate::transports::{DOH, over_quic, over_tls, packet};

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_hit_has_room_on_every_transport_even_for_the_source_that_fills_the_target() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let fixture = Fixture::with(&format!(
        "limits.requests = 4\nroutes = [{{ names = ['slow'], upstreams = ['{}'], timeout = '8s' }}]",
        silent.local_addr().unwrap()
    ));
    let target = fixture.start();
    let cached = packet("www.a.example");
    target.plain("www.a.example").await;
    let mut tls = target.tls().await.unwrap();
    let quic = target.quic().await.unwrap();
    let client = target.site.client();
    let url = format!("{}/dns-query", target.base_url).parse().unwrap();
    let slow = Fetch::post(url, DOH, packet("a.slow").into());
    let mut held = FuturesUnordered::new();
    for transport in ["doh", "dot", "doq"] {
        held.extend((0..5).map(|_| client.fetch(&slow)));
        while held.len() > 4 {
            assert_eq!(held.next().await.unwrap().unwrap().status(), 503);
        }
        let reply = match transport {
            "doh" => target.post(DOH, cached.clone()).await.into_body().into(),
            "dot" => over_tls(&mut tls, &cached).await.unwrap(),
            _ => over_quic(&quic, &cached).await,
        };
        assert_eq!(Message::decode(&reply).unwrap().rcode, Rcode::NOERROR, "{transport}");
    }
}
