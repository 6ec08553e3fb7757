//! The test rig: a target that records its queries, real relays behind links that can be made to
//! fail, and a running client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, pending, ready};
use http::{HeaderMap, Method, StatusCode};
use odoh::{ConfigList, KeyPair, Padding, Plaintext, SealedQuery, Suite};
use odoh_client::Client;
use odoh_daemon::{ConfigFile, Running};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_testnet::{AllOnLoopback, Respond, Site, question};
use odoh_transport::server::{Handler, Refusal, Request, Response, response};
use odoh_wire::{Edns, Flags, Message, Record};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// What [`TestClient::ask`] returns when the target's answer arrives.
pub(crate) const ANSWERED: &str = "NOERROR 192.0.2.1";
/// What [`TestClient::ask`] returns when no path works.
pub(crate) const NO_PATH: &str = "SERVFAIL EDE 23";

pub(crate) fn new_key() -> KeyPair {
    KeyPair::generate(Suite::X25519, &mut rand::rng())
}

pub(crate) fn key_list(keys: &[KeyPair]) -> Response {
    let list: ConfigList = keys.iter().map(|key| key.config().clone()).collect();
    response(StatusCode::OK, None, list.encode().unwrap().into())
}

/// A query as the target saw it.
#[derive(Clone)]
pub(crate) struct Recorded {
    pub(crate) headers: HeaderMap,
    pub(crate) body_length: usize,
    pub(crate) dns: Vec<u8>,
    pub(crate) key_id: Vec<u8>,
}

type Resolver = Box<dyn Fn(&Message) -> Message + Send>;

/// How the fake target behaves, and what it has seen.
#[derive(Default)]
pub(crate) struct TargetState {
    pub(crate) keys: Vec<KeyPair>,
    /// Whether each fetch of the key list gets a key of its own, which would identify the client.
    pub(crate) gives_unique_keys: bool,
    pub(crate) hangs: bool,
    pub(crate) key_fetches: usize,
    /// The users' queries, without the probes and test questions.
    pub(crate) queries: Vec<Recorded>,
    /// The response to a query under an unknown key, in place of the usual 401.
    pub(crate) on_unknown_key: Option<fn() -> Response>,
    /// Gives the reply to a query in place of the fixed address, as a real resolver would.
    pub(crate) resolver: Option<Resolver>,
    /// Changes each reply to a user's query before it is sealed.
    pub(crate) alter: Option<fn(&mut Message)>,
}

impl TargetState {
    fn respond(&mut self, request: &Request) -> Response {
        if request.method() == Method::GET {
            self.key_fetches += 1;
            self.keys.extend(self.gives_unique_keys.then(new_key));
            return key_list(
                &self.keys[if self.gives_unique_keys { self.keys.len() - 1 } else { 0 }..],
            );
        }
        let sealed = SealedQuery::decode(request.body()).unwrap();
        let Some((opened, sealer)) = self.keys.iter().find_map(|key| key.open(&sealed).ok()) else {
            return self.on_unknown_key.map_or_else(
                || response(StatusCode::UNAUTHORIZED, None, Bytes::new()),
                |reply| reply(),
            );
        };
        let query = Message::decode(opened.dns_message()).unwrap();
        let name = query.question.clone().unwrap().name;
        let answer = vec![Record::address(name.clone(), 60, [192, 0, 2, 1].into())];
        let mut reply = match &self.resolver {
            Some(resolve) => resolve(&query),
            None => Message { flags: Flags::QR | Flags::AD, answer, ..query },
        };
        if !name.is_root() && !name.to_string().ends_with(".invalid.") {
            self.queries.push(Recorded {
                headers: request.headers().clone(),
                body_length: request.body().len(),
                dns: opened.dns_message().into(),
                key_id: sealed.key_id().into(),
            });
            self.alter.inspect(|alter| alter(&mut reply));
        }
        let reply = sealer
            .seal(&Plaintext::new(&reply.encode(4_096), Padding::REPLY).unwrap(), &mut rand::rng());
        response(StatusCode::OK, Some(odoh::MEDIA_TYPE), reply.unwrap().into())
    }
}

pub(crate) struct Target {
    pub(crate) authority: String,
    pub(crate) state: Arc<Mutex<TargetState>>,
}

impl Target {
    pub(crate) fn queries(&self) -> usize {
        self.state.lock().queries.len()
    }

    /// Returns this target's entry for the client's configuration.
    pub(crate) fn entry(&self) -> String {
        format!("[[targets]]\nurl = 'https://{}/dns-query'\n", self.authority)
    }
}

/// The state of the network link to a relay.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Link {
    Up,
    /// Connections are reset, as when the process is killed.
    Cut,
    /// Bytes vanish, and a connection that has lost any stays dead.
    Silent,
}

/// Answers a request in the relay's place, or returns `None` to let it through.
type Interceptor = Box<dyn Fn(&Request) -> Option<Response> + Send>;

/// A request as a relay saw it.
pub(crate) struct SeenRequest {
    pub(crate) method: Method,
    pub(crate) uri: String,
    pub(crate) headers: HeaderMap,
}

/// How a relay departs from the real one's behaviour, and what it has seen.
#[derive(Default)]
pub(crate) struct RelayState {
    pub(crate) seen: Vec<SeenRequest>,
    pub(crate) interceptor: Option<Interceptor>,
    /// Whether it acts like a third-party relay, with no key copy, no tunnel, no `Proxy-Status`.
    pub(crate) is_third_party: bool,
}

/// Wraps a real relay's handler, to record its requests and apply its [`RelayState`].
struct RecordingHandler {
    inner: Arc<dyn Handler>,
    state: Arc<Mutex<RelayState>>,
}

impl Handler for RecordingHandler {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let mut state = self.state.lock();
        state.seen.push(SeenRequest {
            method: request.method().clone(),
            uri: request.uri().to_string(),
            headers: request.headers().clone(),
        });
        let intercepted = state.interceptor.as_ref().and_then(|interceptor| interceptor(&request));
        let is_third_party = state.is_third_party;
        Box::pin(async move {
            if is_third_party && request.method() != Method::POST {
                return response(StatusCode::METHOD_NOT_ALLOWED, None, Bytes::new());
            }
            let mut response = match intercepted {
                Some(response) => response,
                None => self.inner.handle(request, peer).await,
            };
            if is_third_party {
                response.headers_mut().remove("proxy-status");
            }
            response
        })
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        self.inner.explain(refusal, response);
    }
}

pub(crate) struct Relay {
    pub(crate) authority: String,
    pub(crate) state: Arc<Mutex<RelayState>>,
    link: watch::Sender<Link>,
    _running: Running,
}

impl Relay {
    pub(crate) fn set(&self, link: Link) {
        self.link.send_replace(link);
    }

    pub(crate) fn requests(&self, method: Method) -> usize {
        self.state.lock().seen.iter().filter(|seen| seen.method == method).count()
    }

    /// Returns this relay's entry for the client's configuration.
    pub(crate) fn entry(&self) -> String {
        format!("[[relays]]\nurl = 'https://{}/proxy'\n", self.authority)
    }
}

/// Proxies each TCP connection to `far`, for as long as the link is up.
async fn proxy_connections(listener: TcpListener, far: SocketAddr, link: watch::Receiver<Link>) {
    while let Ok((mut near, _)) = listener.accept().await {
        let mut link = link.clone();
        tokio::spawn(async move {
            let mut far = TcpStream::connect(far).await.ok()?;
            near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
            let fault = tokio::select! {
                biased;
                fault = link.wait_for(|link| *link != Link::Up) => *fault.ok()?,
                _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return None,
            };
            if fault == Link::Silent {
                tokio::io::copy(&mut near, &mut tokio::io::sink()).await.ok();
            }
            Some(())
        });
    }
}

pub(crate) struct Rig {
    pub(crate) site: Site,
    /// Ports that the relays may reach.
    ports: Vec<u16>,
    /// The relays' own ports, chosen first so that each can reach the others.
    spare: Vec<std::net::TcpListener>,
}

const RELAYS: [&str; 3] = ["one.example", "two.example", "three.example"];

impl Rig {
    pub(crate) fn new() -> Self {
        let spare: Vec<_> =
            RELAYS.iter().map(|_| std::net::TcpListener::bind("127.0.0.1:0").unwrap()).collect();
        let ports = spare.iter().map(|listener| listener.local_addr().unwrap().port()).collect();
        Self { site: Site::new(&RELAYS), ports, spare }
    }

    /// Creates a rig with one relay and one target.
    pub(crate) fn simple() -> (Self, Relay, Target) {
        let mut rig = Self::new();
        let target = rig.target();
        let relay = rig.relay();
        (rig, relay, target)
    }

    /// Starts a target. Call this before `relay`, as a relay may reach only the ports known by
    /// then.
    pub(crate) fn target(&mut self) -> Target {
        let state =
            Arc::new(Mutex::new(TargetState { keys: vec![new_key()], ..TargetState::default() }));
        let shared = state.clone();
        let authority = self.site.serve(
            "target.example",
            Respond(move |request, _| {
                let mut state = shared.lock();
                if state.hangs {
                    pending().left_future()
                } else {
                    ready(state.respond(&request)).right_future()
                }
            }),
        );
        self.ports.push(authority.rsplit(':').next().unwrap().parse().unwrap());
        Target { authority, state }
    }

    /// Starts the next of the three relays.
    pub(crate) fn relay(&mut self) -> Relay {
        let host = RELAYS[RELAYS.len() - self.spare.len()];
        let listener = self.spare.remove(0);
        let config = format!(
            "listen.https = ['127.0.0.1:0']\ntls = {{ cert = '{host}.pem', key = '{host}.key' }}\noutbound.ca_files = ['ca.pem']\n\
             limits.requests_per_second = 0\ntargets = {{ private_networks = ['127.0.0.1'], ports = {:?} }}",
            self.ports
        );
        let relay =
            odoh_relay::Relay::load(&ConfigFile::new(&self.site.path("relay.toml"), &config))
                .unwrap();
        let state = Arc::<Mutex<RelayState>>::default();
        let running = relay
            .start_behind(Arc::new(AllOnLoopback), |inner| {
                Arc::new(RecordingHandler { inner, state: state.clone() })
            })
            .unwrap();
        let authority = format!("{host}:{}", listener.local_addr().unwrap().port());
        let (link, watching) = watch::channel(Link::Up);
        listener.set_nonblocking(true).unwrap();
        tokio::spawn(proxy_connections(
            TcpListener::from_std(listener).unwrap(),
            running.listeners.https[0],
            watching,
        ));
        Relay { authority, state, link, _running: running }
    }

    /// Returns a client configuration with the settings in `extra`, and the tables in `entries`.
    ///
    /// The relays and `auth.example` are pinned. The target is not, so that the client cannot reach
    /// it unless `extra` says where it is. No bootstrap resolver is asked unless `extra` names one.
    pub(crate) fn config(&self, extra: &str, entries: &[String]) -> String {
        let pins: String = RELAYS
            .iter()
            .chain(&["auth.example"])
            .map(|host| format!("outbound.hosts.'{host}' = ['127.0.0.1']\n"))
            .collect();
        let unpinned = if extra.contains("outbound.bootstrap") {
            String::new()
        } else {
            pins + "outbound.bootstrap = []\n"
        };
        format!(
            "state_dir = 'state'\nlisten.dns = ['127.0.0.1:0']\noutbound.ca_files = ['ca.pem']\n{unpinned}{extra}\n{}",
            entries.concat()
        )
    }

    pub(crate) fn client(&self, extra: &str, entries: &[String]) -> TestClient {
        let file = ConfigFile::new(&self.site.path("client.toml"), &self.config(extra, entries));
        TestClient { running: Client::load(&file).unwrap().start().unwrap() }
    }

    /// Starts a client that has nothing saved, as another user's would.
    pub(crate) fn new_client(&self, extra: &str, entries: &[String]) -> TestClient {
        let state = self.site.path("state");
        if state.exists() {
            std::fs::remove_dir_all(state).unwrap();
        }
        self.client(extra, entries)
    }
}

/// Settings that let the client connect to the target directly.
pub(crate) const TARGET_IN_REACH: &str =
    "outbound.hosts.'target.example' = ['127.0.0.1']\nprivacy.allow_same_operator = true\n";

/// A running client, which a test queries as an application would.
pub(crate) struct TestClient {
    pub(crate) running: Running,
}

impl TestClient {
    pub(crate) fn address(&self) -> SocketAddr {
        self.running.listeners.dns[0]
    }

    /// Sends one query, and returns the response code, records' data and extended error on one
    /// line.
    pub(crate) async fn ask(&self, asked: &str) -> String {
        let query = Message::query(7, Flags::RD, question(asked), Some(Edns::new(false)));
        let reply =
            Sockets::default().exchange(self.address(), Protocol::Tcp, &query).await.unwrap();
        let data = reply.answer.iter().map(Record::data_text);
        let error = reply
            .edns
            .and_then(|edns| edns.extended_error())
            .map(|error| format!("EDE {}", error.code.0));
        [reply.rcode.to_string()].into_iter().chain(data).chain(error).collect::<Vec<_>>().join(" ")
    }

    /// Asks for a hundred new names, one every 20 ms, and calls `event` after the thirtieth.
    /// Returns the replies that were not the answer.
    pub(crate) async fn losses_around(&self, event: impl Fn()) -> Vec<String> {
        let ask = async |number: u32| {
            tokio::time::sleep(Duration::from_millis(20) * number).await;
            if number == 30 {
                event();
            }
            self.ask(&format!("n{}.example", rand::random::<u64>())).await
        };
        futures_util::future::join_all((0..100).map(ask))
            .await
            .into_iter()
            .filter(|reply| reply != ANSWERED)
            .collect()
    }

    /// Asks for new names until one is answered, for a bounded time.
    pub(crate) async fn recovers(&self) -> bool {
        for number in 0..50 {
            if self.ask(&format!("again{number}.example")).await == ANSWERED {
                return true;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        false
    }
}
