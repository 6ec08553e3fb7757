//! Running the real program: certificates, reloads, logs and the admin listener.

use odoh_formats::Stamp;
use odoh_testnet::Process;
use odoh_transport::client::{Dialer, FetchError};
use odoh_transport::tls::{Certificates, ClientTls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-relay");

fn url(port: u16, path: &str) -> odoh_transport::Url {
    format!("https://relay.example:{port}{path}").parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_from_make_certs_are_reloaded_and_a_mismatched_one_is_not() {
    let fixture = Fixture::new();
    let output = Site::new(&[]);
    let config = fixture.site.write("relay.toml", fixture.config(""));
    let mut process = Process::start(PROGRAM, &config);
    let printed_url = process.wait_for("URL: ");
    let stamp: Stamp = process.wait_for("stamp: ").parse().unwrap();
    let port = process.listener("HTTPS").port();
    let expected_url = url(port, "/proxy").to_string();
    assert_eq!(printed_url, expected_url);
    assert_eq!(format!("https://{}{}", stamp.authority, stamp.path), expected_url);

    // The second run must use the CA that the first one made.
    for host in ["192.0.2.1", "relay.example"] {
        let folder = output.path("new");
        let arguments = ["make-certs", "--out", folder.to_str().unwrap(), host];
        let (code, printed) = Process::run(PROGRAM, &config, &arguments);
        assert_eq!(code, 0, "{printed}");
    }
    let read = |name: &str| std::fs::read_to_string(output.path("new").join(name)).unwrap();
    let connect = async || {
        let tls = ClientTls::new(vec![Certificates::from_pem(&read("ca.pem")).unwrap()]).unwrap();
        let client = Client::new(
            Dialer::new(Default::default(), Arc::new(AllOnLoopback)),
            tls,
            Default::default(),
        );
        client.fetch(&Fetch::get(url(port, "/"))).await.map(drop)
    };
    // Until the key is replaced too, the new certificate does not match it.
    fixture.site.write("relay.example.pem", read("relay.example.pem"));
    process.wait_for("the old certificate stays in use");
    assert_eq!(connect().await, Err(FetchError::Certificate));
    assert_eq!(fixture.send(&Fetch::get(url(port, "/"))).await.status(), 200);
    fixture.site.write("relay.example.key", read("relay.example.key"));
    process.wait_for("the new certificate is in use");
    assert_eq!(connect().await, Ok(()));
}

async fn admin_get(address: SocketAddr, path: &str) -> String {
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    let mut reply = String::new();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    reply
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn sighup_applies_good_settings_only_and_no_log_or_metric_names_a_client() {
    let fixture = Fixture::new();
    let (target, _) = fixture.target(|_| sealed_reply());
    let base = "listen.admin = ['127.0.0.1:0']\nproxy.forwarded_for_networks = ['127.0.0.1']\noutbound.hosts.'target.example' = ['127.0.0.1']\n";
    let write =
        |extra: &str| fixture.site.write("relay.toml", fixture.config(&format!("{base}{extra}")));
    let mut process = Process::start(PROGRAM, &write(&allowing(&[&target])));
    let port = process.listener("HTTPS").port();
    let admin = process.listener("admin");
    let mut fetch =
        Fetch::post(url(port, &proxy_uri(&target)), odoh::MEDIA_TYPE, Bytes::from_static(QUERY));
    fetch.headers.insert("x-forwarded-for", "198.51.100.77".parse().unwrap());
    assert_eq!(fixture.send(&fetch).await.status(), 200);
    for (extra, logged, status) in [
        ("targets.prots = []".into(), "not reloaded, so the old settings stay", 200),
        // The pooled connection to the target must not outlast the rule that allowed it.
        (format!("targets.ports = [{}]", port_of(&target)), "reloaded", 403),
        (
            allowing(&[&target]) + "listen.http = ['127.0.0.1:0']",
            "it takes a restart to change listen",
            200,
        ),
        (allowing(&[&target]) + "access.networks = ['10.0.0.0/8']", "reloaded", 403),
    ] {
        write(&extra);
        process.signal("HUP");
        process.wait_for(logged);
        assert_eq!(fixture.send(&fetch).await.status(), status, "{extra}");
    }
    assert!(
        admin_get(admin, "/healthz").await.ends_with("ok\n")
            && admin_get(admin, "/readyz").await.ends_with("ready\n")
    );
    let metrics = admin_get(admin, "/metrics").await;
    for line in [
        "odoh_http_responses_total{class=\"2xx\"} 3",
        "odoh_relay_errors_total{error=\"destination_ip_prohibited\"} 1",
        "odoh_http_refusals_total{reason=\"access\"} 1",
        &format!(
            "odoh_relay_next_hop_requests_total{{next_hop=\"{target}\",outcome=\"answered\"}} 3"
        ),
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    process.signal("TERM");
    let (_, log) = process.finish();
    assert!(log.contains(&format!("cannot reach {target}: connecting to its address")), "{log}");
    let everything = log + &metrics;
    assert!(!everything.contains("198.51.100"), "{everything}");
    assert_eq!(std::fs::read_dir(fixture.site.path("state")).unwrap().count(), 0);
}
