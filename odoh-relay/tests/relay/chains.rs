//! Paths with more than one relay.

use super::*;

/// Returns the URL path and query that ask a relay to forward through further `relays` to `target`.
fn through(relays: &[&str], target: &str) -> String {
    let hop = |(index, relay)| {
        format!("&relayhost%5B{index}%5D={relay}&relaypath%5B{index}%5D=%2Fp{index}")
    };
    proxy_uri(target) + &(1..).zip(relays).map(hop).collect::<String>()
}

#[tokio::test]
async fn each_hop_lowers_the_indexes_and_keeps_the_target() {
    let fixture = Fixture::new();
    let (next, seen) = fixture.target(|_| sealed_reply());
    let port = port_of(&next);
    let relay = fixture.relay(&allowing(&[&next]));
    let reply = fixture
        .send(&relay.post(&through(
            &[&next, &format!("last.example:{port}")],
            &format!("t.example:{port}"),
        )))
        .await;
    assert_eq!(outcome(&reply), "200 received-status=200");
    let expected = format!(
        "https://{next}/p1?targethost=t.example%3A{port}&targetpath=%2Fdns-query\
         &relayhost%5B1%5D=last.example%3A{port}&relaypath%5B1%5D=%2Fp2"
    );
    let (request, _) = &seen.lock().unwrap()[0];
    assert_eq!(request.uri().to_string(), expected);
}

#[tokio::test]
async fn loops_gaps_and_long_chains_are_refused() {
    let fixture = Fixture::new();
    let relay = fixture.relay("");
    let looping = "508 error=proxy_loop_detected";
    let malformed = "400 error=http_request_error";
    for (path, expected) in [
        (through(&["a.example", "A.example:443"], "t.example"), looping),
        (through(&["t.example"], "t.example"), looping),
        (through(&[&relay.authority], "t.example"), looping),
        (proxy_uri(&relay.authority), looping),
        (through(&["a.example", "b.example", "c.example"], "t.example"), malformed),
        (through(&["a.example"], "t.example").replace("%5B1", "%5B2"), malformed),
        (through(&["a.example"], "t.example").replace("%5B1", "%5B0"), malformed),
        (proxy_uri("t.example") + "&relayhost%5B1%5D=a.example", malformed),
        (through(&["a.example"], "t.example:8443"), "403 error=http_request_denied"),
    ] {
        assert_eq!(outcome(&fixture.send(&relay.post(&path)).await), expected, "{path}");
    }
}
