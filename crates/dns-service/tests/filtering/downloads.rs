//! Block lists that are downloaded from URLs.

use std::fs;
use std::io::Write;

use bytes::Bytes;
use flate2::write::GzEncoder;
use http::{HeaderMap, StatusCode};
use odoh_testnet::{Respond, eventually};
use odoh_transport::server::{Request, response};

use super::*;

#[derive(Default)]
struct Published {
    status: StatusCode,
    body: Bytes,
    /// The headers of each request for the list.
    requests: Vec<HeaderMap>,
}

/// A web server that publishes one block list.
struct Publisher {
    published: Arc<Mutex<Published>>,
    /// A configuration line that subscribes to the list.
    config: String,
}

impl Publisher {
    /// `/moved` redirects to the list, whose entity tag is its length.
    fn start(site: &Site, body: &[u8]) -> Self {
        let published =
            Arc::new(Mutex::new(Published { body: body.to_vec().into(), ..Published::default() }));
        let shared = published.clone();
        let host = site.serve(
            "lists.example",
            Respond(move |request: Request, _| {
                let mut published = shared.lock();
                let tag = format!("\"{}\"", published.body.len());
                let (status, (header, value)) = match request.headers().get("if-none-match") {
                    _ if request.uri().path() == "/moved" => {
                        (StatusCode::FOUND, ("location", "list"))
                    }
                    Some(known) if *known == tag => (StatusCode::NOT_MODIFIED, ("etag", &*tag)),
                    _ => (published.status, ("etag", &*tag)),
                };
                published
                    .requests
                    .extend((status != StatusCode::FOUND).then(|| request.headers().clone()));
                let body =
                    if status.is_redirection() { Bytes::new() } else { published.body.clone() };
                let mut response = response(status, None, body);
                response.headers_mut().insert(header, value.parse().unwrap());
                async { response }
            }),
        );
        Self { published, config: format!("filter.block = ['https://{host}/moved']\n") }
    }

    /// Publishes a new response, and waits until `rig` has processed it, which its next request
    /// shows.
    async fn publish(&self, status: u16, body: &[u8], fixture: &Fixture, site: &Site) {
        *self.published.lock() = Published {
            status: status.try_into().unwrap(),
            body: body.to_vec().into(),
            requests: vec![],
        };
        fixture.service.reload(
            settings(site, &(self.config.clone() + "filter.refresh_every = '1s'")).unwrap(),
        );
        eventually(async || self.published.lock().requests.len() >= 2).await;
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn saved_copy(site: &Site) -> std::path::PathBuf {
    fs::read_dir(site.path("state")).unwrap().next().unwrap().unwrap().path()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_is_refreshed_by_conditional_requests() {
    let site = Site::new(&[]);
    let publisher = Publisher::start(&site, &gzip(b"||ads.example^"));
    let fixture =
        Fixture::start(&site, &(publisher.config.clone() + "filter.refresh_every = '1s'"));
    eventually(async || publisher.published.lock().requests.len() > 1).await;
    let requests = publisher.published.lock().requests.clone();
    assert_eq!(
        (&requests[0]["accept-encoding"], requests[0].get("if-none-match")),
        (&"gzip".parse().unwrap(), None)
    );
    assert!(requests[1].contains_key("if-none-match"));
    assert_eq!(fixture.ask("ads.example").await, BLOCKED);
    assert!(fixture.explain("ads.example").contains("/moved, line 1: "));

    publisher.published.lock().body = "0.0.0.0 new.example".into();
    eventually(async || fixture.ask("new.example").await == BLOCKED).await;
    assert_eq!(fixture.ask("ads.example").await, FROM_UPSTREAM);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_download_keeps_the_last_good_copy_which_applies_from_the_first_query() {
    let site = Site::new(&[]);
    let publisher = Publisher::start(&site, b"ads.example");
    let whole = gzip("new.example\n".repeat(999).as_bytes());
    let fixture = Fixture::start(&site, &publisher.config);
    eventually(async || fixture.ask("ads.example").await == BLOCKED).await;
    let good = fs::read(saved_copy(&site)).unwrap();
    for (status, body) in [
        (503, &b"new.example\n\n"[..]),
        (200, b""),
        (200, b"# nothing here\n"),
        (200, b"Forbidden"),
        (200, b"\n<html>\nnew.example\n</html>"),
        (200, b"Sorry, this\nsite is\ndown for\nnow. See\nnew.example"),
        (200, b"Error 429\nToo many requests, see\nnew.example"),
        (200, &whole[..whole.len() - 9]),
    ] {
        publisher.publish(status, body, &fixture, &site).await;
        assert_eq!(
            [fixture.ask("ads.example").await, fixture.ask("new.example").await],
            [BLOCKED, FROM_UPSTREAM],
            "{body:?}"
        );
        assert_eq!(fs::read(saved_copy(&site)).unwrap(), good);
    }
    fixture.service.reload(settings(&site, "").unwrap());
    fixture.service.reload(settings(&site, &publisher.config).unwrap());
    assert!(
        fixture.explain("ads.example").contains("is blocked"),
        "a reload applies the saved copy at once"
    );
    drop(fixture);
    assert_eq!(Fixture::start(&site, &publisher.config).ask("ads.example").await, BLOCKED);
    let explained = settings(&site, &publisher.config).unwrap().explain(
        &question("ads.example"),
        &state(&site),
        None,
        "",
    );
    assert_eq!(explained.outcome, odoh_dns_service::Outcome::Blocked);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_copy_is_fetched_anew_and_a_newer_releases_is_left_alone() {
    let site = Site::new(&[]);
    let publisher = Publisher::start(&site, b"ads.example\nb.example");
    let start = async || {
        let fixture = Fixture::start(&site, &publisher.config);
        eventually(async || fixture.ask("b.example").await == BLOCKED).await;
    };
    start().await;
    let path = saved_copy(&site);
    let good = fs::read(&path).unwrap();
    for (content, afterwards) in
        [(&good[..good.len() - 3], &good[..]), (b"{\"version\":2}\n", b"{\"version\":2}\n")]
    {
        fs::write(&path, content).unwrap();
        start().await;
        assert_eq!(fs::read(&path).unwrap(), afterwards);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_of_version_1_opens() {
    let site = Site::new(&[]);
    fs::create_dir(site.path("state")).unwrap();
    site.write("state/list-aa2d724e.bin", include_bytes!("../state-v1/list-aa2d724e.bin"));
    let fixture = Fixture::start(&site, "filter.block = ['https://lists.example:1/ads']");
    assert_eq!(fixture.ask("ads.example").await, BLOCKED);
}

#[test]
fn a_list_beyond_the_size_limit_is_refused_packed_or_not() {
    let site = Site::new(&[]);
    site.write("packed", gzip(&vec![b'\n'; 1 << 20]).repeat(257));
    fs::File::create(site.path("plain")).unwrap().set_len((256 << 20) + 1).unwrap();
    for name in ["packed", "plain"] {
        assert!(
            config_error(&site, &format!("filter.block = ['{name}']"))
                .ends_with("larger than the limit of 256 MiB")
        );
    }
}
