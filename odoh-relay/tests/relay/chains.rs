//! Several relays in a row.

use super::*;

fn through(relays: &[&str], target: &str) -> String {
    let hop = |(index, relay)| {
        format!("&relayhost%5B{index}%5D={relay}&relaypath%5B{index}%5D=%2Fp{index}")
    };
    to(target) + &(1..).zip(relays).map(hop).collect::<String>()
}

#[tokio::test]
async fn each_hop_lowers_the_indexes_and_keeps_the_target() {
    let rig = Rig::new();
    let (next, seen) = rig.target(|_| sealed_reply());
    let port = port_of(&next);
    let relay = rig.relay(&reaching(&[&next]));
    let reply = rig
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
    assert_eq!(seen.lock().unwrap()[0].0.uri().to_string(), expected);
}

#[tokio::test]
async fn loops_gaps_and_long_chains_are_refused() {
    let rig = Rig::new();
    let relay = rig.relay("");
    let (looping, malformed) = ("508 error=proxy_loop_detected", "400 error=http_request_error");
    for (path, expected) in [
        (through(&["a.example", "A.example:443"], "t.example"), looping),
        (through(&["t.example"], "t.example"), looping),
        (through(&[&relay.authority], "t.example"), looping),
        (to(&relay.authority), looping),
        (through(&["a.example", "b.example", "c.example"], "t.example"), malformed),
        (through(&["a.example"], "t.example").replace("%5B1", "%5B2"), malformed),
        (through(&["a.example"], "t.example").replace("%5B1", "%5B0"), malformed),
        (to("t.example") + "&relayhost%5B1%5D=a.example", malformed),
        (through(&["a.example"], "t.example:8443"), "403 error=http_request_denied"),
    ] {
        assert_eq!(outcome(&rig.send(&relay.post(&path)).await), expected, "{path}");
    }
}
