//! What the target reports about the resolvers of its forwarding rules.

use odoh_testnet::ScriptedResolver;
use odoh_wire::Rcode;

use crate::Fixture;

#[tokio::test(flavor = "multi_thread")]
async fn each_upstream_has_metrics_and_one_that_cannot_be_reached_is_logged_once() {
    let working = ScriptedResolver::answering("192.0.2.7");
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let fixture = Fixture::with(&format!(
        "routes = [{{ names = ['up'], upstreams = ['{}'], validate = false }},
                   {{ names = ['down'], upstreams = ['tcp://{closed}'], validate = false }}]",
        working.address
    ));
    let target = fixture.start();
    for number in 0..3 {
        assert_eq!(target.plain(&format!("secret{number}.up")).await.rcode, Rcode::NOERROR);
        assert_eq!(target.plain(&format!("secret{number}.down")).await.rcode, Rcode::SERVFAIL);
    }
    for (upstream, outcome) in [
        (format!("udp://{}", working.address), "answered"),
        (format!("tcp://{closed}"), "unreachable"),
    ] {
        let labels = format!(r#"upstream="{upstream}",outcome="{outcome}""#);
        assert_eq!(target.metric(&format!("odoh_dns_upstream_requests_total{{{labels}}}")), 3.0);
    }
    let log = target.stop();
    assert_eq!(log.matches(&format!("cannot reach tcp://{closed}")).count(), 1, "{log}");
    assert!(!log.contains("secret"), "{log}");
}
