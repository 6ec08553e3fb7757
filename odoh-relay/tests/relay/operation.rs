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
async fn made_certificates_are_taken_up_as_they_change_and_a_bad_one_is_not() {
    let (rig, made) = (Rig::new(), Site::new(&[]));
    let config = rig.site.write("relay.toml", rig.config(""));
    let mut process = Process::start(PROGRAM, &config);
    let (printed, stamp) =
        (process.wait_for("URL: "), process.wait_for("stamp: ").parse::<Stamp>().unwrap());
    let port = process.listener("HTTPS").port();
    assert_eq!(
        [printed, format!("https://{}{}", stamp.authority, stamp.path)],
        [0; 2].map(|_| url(port, "/proxy").to_string())
    );

    // The second run must use the CA that the first one made.
    for host in ["192.0.2.1", "relay.example"] {
        assert_eq!(
            Process::run(
                PROGRAM,
                &config,
                &["make-certs", "--out", made.path("new").to_str().unwrap(), host]
            )
            .0,
            0
        );
    }
    let read = |name: &str| std::fs::read_to_string(made.path("new").join(name)).unwrap();
    let connect = async || {
        let tls = ClientTls::new(vec![Certificates::from_pem(&read("ca.pem")).unwrap()]).unwrap();
        let client = Client::new(
            Dialer::new(Default::default(), Arc::new(AllOnLoopback)),
            tls,
            Default::default(),
        );
        client.fetch(&Fetch::get(url(port, "/"))).await.map(drop)
    };
    rig.site.write("relay.example.pem", read("relay.example.pem"));
    process.wait_for("the old certificate stays in use");
    assert_eq!(connect().await, Err(FetchError::Certificate));
    assert_eq!(rig.send(&Fetch::get(url(port, "/"))).await.status(), 405);
    rig.site.write("relay.example.key", read("relay.example.key"));
    process.wait_for("the new certificate is in use");
    assert_eq!(connect().await, Ok(()));
}

async fn admin_get(address: SocketAddr, path: &str) -> String {
    let (mut stream, mut reply) =
        (tokio::net::TcpStream::connect(address).await.unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    reply
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn sighup_applies_good_settings_only_and_no_log_or_metric_names_a_client() {
    let rig = Rig::new();
    let (target, _) = rig.target(|_| sealed_reply());
    let base = "listen.admin = ['127.0.0.1:0']\nproxy.forwarded_for_networks = ['127.0.0.1']\noutbound.hosts.'target.example' = ['127.0.0.1']\n";
    let write = |extra: &str| rig.site.write("relay.toml", rig.config(&format!("{base}{extra}")));
    let mut process = Process::start(PROGRAM, &write(&reaching(&[&target])));
    let (port, admin) = (process.listener("HTTPS").port(), process.listener("admin"));
    let mut fetch =
        Fetch::post(url(port, &to(&target)), odoh::MEDIA_TYPE, Bytes::from_static(QUERY));
    fetch.headers.insert("x-forwarded-for", "198.51.100.77".parse().unwrap());
    assert_eq!(rig.send(&fetch).await.status(), 200);
    for (extra, logged, status) in [
        ("targets.prots = []".into(), "not reloaded, so the old settings stay", 200),
        // The pooled connection to the target must not outlast the rule that allowed it.
        (format!("targets.ports = [{}]", port_of(&target)), "reloaded", 403),
        (
            reaching(&[&target]) + "listen.http = ['127.0.0.1:0']",
            "it takes a restart to change listen",
            200,
        ),
        (reaching(&[&target]) + "access.networks = ['10.0.0.0/8']", "reloaded", 403),
    ] {
        write(&extra);
        process.signal("HUP");
        process.wait_for(logged);
        assert_eq!(rig.send(&fetch).await.status(), status, "{extra}");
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
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    process.signal("TERM");
    let everything = process.finish().1 + &metrics;
    assert!(!everything.contains("198.51.100") && !rig.site.path("state").exists(), "{everything}");
}
