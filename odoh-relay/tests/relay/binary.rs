//! Running the real program: the `check` command, and graceful shutdown.

use odoh_testnet::Process;
use tokio::sync::Notify;

use super::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-relay");

#[test]
fn check_passes_the_example_and_refuses_another_roles_keys() {
    let site = Site::new(&["relay.example"]);
    let example = include_str!("../../../configs/relay.toml")
        .replace("fullchain", "relay.example")
        .replace("key.pem", "relay.example.key");
    let check = |text: &str| Process::run(PROGRAM, &site.write("relay.toml", text), &["check"]);
    let (code, printed) = check(&example);
    assert_eq!(code, 0, "{printed}");
    for (text, expected) in [
        ("\n[cache]", "relay.toml, line 2: cache: unknown field"),
        ("listen.dns = []", "relay.toml, line 1: listen.dns: unknown field"),
        ("", "listen.https: expected a [tls] section"),
    ] {
        let (code, printed) = check(text);
        assert!(code == 1 && printed.contains(expected), "{printed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signal_lets_the_request_in_flight_finish() {
    for signal in ["INT", "TERM"] {
        let fixture = Fixture::new();
        let arrived = Arc::new(Notify::new());
        let release = Arc::new(Notify::new());
        let target_arrived = arrived.clone();
        let target_release = release.clone();
        let target = fixture.site.serve(
            "target.example",
            Respond(move |_, _| {
                let arrived = target_arrived.clone();
                let release = target_release.clone();
                async move {
                    arrived.notify_one();
                    release.notified().await;
                    sealed_reply()
                }
            }),
        );
        let config = fixture.config(
            &(allowing(&[&target]) + "outbound.hosts = { 'target.example' = ['127.0.0.1'] }"),
        );
        let mut process = Process::start(PROGRAM, &fixture.site.write("relay.toml", config));
        let url = format!(
            "https://relay.example:{}{}",
            process.listener("HTTPS").port(),
            proxy_uri(&target)
        );
        let fetch = Fetch::post(url.parse().unwrap(), odoh::MEDIA_TYPE, Bytes::from_static(QUERY));
        let stop = async {
            arrived.notified().await;
            process.signal(signal);
            process.wait_for("stopping");
            release.notify_one();
        };
        let (response, ()) = tokio::join!(fixture.send(&fetch), stop);
        assert_eq!(response.status(), 200);
        let (code, _) = process.finish();
        assert_eq!(code, Some(0));
    }
}
