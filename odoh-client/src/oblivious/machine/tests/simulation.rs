//! A driver that owns the clock and every message, and records what each party sees.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use odoh::Config;
use odoh_transport::client::FetchError;
use odoh_wire::Rcode;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::world::World;
use crate::config::Privacy;
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange;
use crate::oblivious::machine::*;

/// The time after which a fetch that meets silence fails.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// The round trip of a fetch that takes no relay.
const FETCH_TIME: Duration = Duration::from_millis(100);
/// The most events at one moment. More would mean that the machine spins.
const MAX_EVENTS_AT_ONCE: usize = 10_000;

enum Event {
    Outcome(ExchangeId, Outcome),
    /// The result of the fetch with this index.
    List(usize, Result<KeyList, AttemptError>),
    Survey(RelayId, Option<bool>),
}

/// A user's name on its way to a target.
pub(super) struct Sent {
    pub(super) at: Duration,
    pub(super) name: usize,
    pub(super) path: PathId,
    pub(super) key: Key,
    pub(super) was_delivered: bool,
}

/// A request for a key list.
pub(super) struct Fetch {
    pub(super) at: Duration,
    pub(super) request: KeyRequest,
    /// The first key in the response.
    pub(super) key: Option<Arc<Config>>,
    /// When the response reached the client.
    pub(super) ended_at: Option<Duration>,
    /// Whether a query, or the outcome of one, was the event that started the fetch.
    pub(super) follows_query: bool,
    /// Whether names could have gone to another target at that moment.
    pub(super) had_alternative: bool,
}

pub(super) struct Simulation {
    pub(super) world: World,
    pub(super) privacy: Privacy,
    pub(super) has_proxy: bool,
    pub(super) sent: Vec<Sent>,
    pub(super) fetches: Vec<Fetch>,
    /// When each probe or test question was sent.
    pub(super) probes: Vec<Duration>,
    /// The outcome of each name, once it has one.
    pub(super) outcomes: Vec<Option<Result<Rcode, AttemptError>>>,
    machine: Machine,
    started: Instant,
    now: Instant,
    events: BTreeMap<(Instant, usize), Event>,
    event_count: usize,
    /// When the connection to each relay was, or will be, established.
    connections: BTreeMap<RelayId, Instant>,
    names: BTreeMap<QueryId, usize>,
    /// Whether each exchange in flight carries a user's name.
    exchanges: BTreeMap<ExchangeId, bool>,
    saved: (SavedKeys, Duration),
    /// The time that the machine's clock has missed.
    slept: Duration,
    rng: StdRng,
}

fn new_machine(privacy: &Privacy, has_proxy: bool, rng: &mut StdRng) -> Machine {
    let refetch =
        RefetchRate { burst: privacy.key_refetch_burst, every: privacy.key_refetch_every.0 };
    let keys = KeyPolicy { mode: privacy.key_fetch, has_proxy, refetch };
    Machine::new(privacy.selection, keys, false, StdRng::from_rng(rng))
}

impl Simulation {
    /// Starts a client for the first time.
    pub(super) fn start(world: World, privacy: Privacy, has_proxy: bool, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let now = Instant::now();
        let mut simulation = Self {
            machine: new_machine(&privacy, has_proxy, &mut rng),
            world,
            privacy,
            has_proxy,
            sent: Vec::new(),
            fetches: Vec::new(),
            probes: Vec::new(),
            outcomes: Vec::new(),
            started: now,
            now,
            events: BTreeMap::new(),
            event_count: 0,
            connections: BTreeMap::new(),
            names: BTreeMap::new(),
            exchanges: BTreeMap::new(),
            saved: Default::default(),
            slept: Duration::ZERO,
            rng,
        };
        simulation.restart();
        simulation
    }

    /// Returns the time since the first start, sleep included.
    pub(super) fn elapsed(&self) -> Duration {
        self.now - self.started + self.slept
    }

    fn paths(&self) -> Vec<PathId> {
        let targets = self.world.targets.len() as u32;
        let from = |relay| {
            (0..targets).map(move |target| PathId {
                relay: RelayId(relay),
                target: TargetId(target),
                chain: 0,
            })
        };
        (0..self.world.relays.len() as u32).flat_map(from).collect()
    }

    /// Kills the client, and starts it again from what it last saved.
    pub(super) fn restart(&mut self) {
        self.events.clear();
        self.exchanges.clear();
        self.connections.clear();
        for name in std::mem::take(&mut self.names).into_values() {
            self.outcomes[name] = Some(Err(AttemptError::Silent));
        }
        let (mut saved, saved_at) = self.saved.clone();
        age(&mut saved, self.elapsed() - saved_at);
        self.machine = new_machine(&self.privacy, self.has_proxy, &mut self.rng);
        self.machine.set_paths(self.paths(), saved, self.now);
        self.perform(false);
    }

    pub(super) fn sleep(&mut self, time: Duration) {
        self.slept += time;
        self.machine.on_sleep(time, self.now);
        self.perform(false);
    }

    /// Hands the client a new name, and returns its number.
    pub(super) fn submit(&mut self) -> usize {
        let name = self.outcomes.len();
        self.outcomes.push(None);
        let message = odoh_wire::Message { id: name as u16, ..exchange::probe() };
        let id = self.machine.on_query(message, Placement::Any, self.now);
        self.names.insert(id, name);
        self.perform(true);
        name
    }

    /// Hands the client a new name, and runs until that has its outcome.
    pub(super) fn ask(&mut self) -> Result<Rcode, AttemptError> {
        let name = self.submit();
        let limit = self.now + MAX_QUERY_TIME;
        while self.outcomes[name].is_none() {
            assert!(self.step(limit), "a query must end");
        }
        self.outcomes[name].clone().unwrap()
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        let mut at_once = 0;
        loop {
            let before = self.now;
            if !self.step(end) {
                break;
            }
            at_once = if self.now == before { at_once + 1 } else { 0 };
            assert!(at_once < MAX_EVENTS_AT_ONCE, "the machine spins");
        }
        self.now = end;
    }

    /// Goes to the next event or timer. Returns `false` if there is none until `limit`.
    fn step(&mut self, limit: Instant) -> bool {
        let event_at = self.events.first_key_value().map(|((at, _), _)| *at);
        let next = event_at.into_iter().chain(self.machine.next_timer()).min();
        let Some(next) = next.filter(|next| *next <= limit) else { return false };
        self.now = self.now.max(next);
        let mut follows_query = false;
        match event_at.filter(|at| *at == next).and_then(|_| self.events.pop_first()) {
            None => self.machine.on_timer(self.now),
            Some((_, Event::Outcome(id, outcome))) => {
                if let Some(is_name) = self.exchanges.remove(&id) {
                    follows_query = is_name;
                    self.machine.on_outcome(id, outcome, self.now);
                }
            }
            Some((_, Event::List(index, list))) => {
                self.fetches[index].ended_at = Some(self.elapsed());
                self.machine.on_key_list(self.fetches[index].request.clone(), list, self.now)
            }
            Some((_, Event::Survey(relay, claim))) => {
                self.machine.on_survey(relay, claim, self.now)
            }
        }
        self.perform(follows_query);
        true
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        self.event_count += 1;
        self.events.insert((self.now + delay, self.event_count), event);
    }

    fn round_trip(&self, relay: RelayId) -> Duration {
        self.world.relays[relay.0 as usize].round_trip
    }

    /// Returns the time until there is a connection to a relay. TCP and TLS take a round trip each.
    fn connect(&mut self, relay: RelayId) -> Duration {
        let established = self.now + 2 * self.round_trip(relay);
        self.connections.entry(relay).or_insert(established).saturating_duration_since(self.now)
    }

    /// Closes every connection, as the transport does with those that have been idle.
    pub(super) fn disconnect(&mut self) {
        self.connections.clear();
    }

    fn perform(&mut self, follows_query: bool) {
        for action in self.machine.take_actions() {
            match action {
                Action::Send(request) => self.send(request),
                Action::Cancel(id) => _ = self.exchanges.remove(&id),
                Action::Fetch(request) => self.fetch(request, follows_query),
                Action::Survey(relay) => {
                    let delay = self.connect(relay) + self.round_trip(relay);
                    self.schedule(delay, Event::Survey(relay, self.world.claims_tunnel(relay)));
                }
                Action::Finish(id, outcome) => {
                    let name = self.names.remove(&id).expect("a query ends once");
                    self.outcomes[name] = Some(outcome.map(|reply| reply.message.rcode));
                }
                Action::Save => self.saved = (self.machine.saved_keys(self.now), self.elapsed()),
                Action::Log(_) => {}
            }
        }
    }

    fn send(&mut self, request: Request) {
        let (outcome, was_delivered) = self.world.exchange(&request);
        let Request { exchange, path, key, payload } = request;
        self.exchanges.insert(exchange, matches!(payload, Payload::Query(_)));
        let setup_time = self.connect(path.relay);
        let mut delay = setup_time + self.round_trip(path.relay);
        if let Payload::Query(query) = payload {
            delay += self.world.recursion_time;
            self.sent.push(Sent {
                at: self.elapsed(),
                name: query.id.into(),
                path,
                key,
                was_delivered,
            });
        } else {
            self.probes.push(self.elapsed());
        }
        if let Some(outcome) = outcome {
            self.schedule(delay, Event::Outcome(exchange, Outcome { setup_time, ..outcome }));
        }
    }

    fn fetch(&mut self, request: KeyRequest, follows_query: bool) {
        use FetchError::{ConnectTimeout, ResponseTimeout};
        let list = self.world.key_list(&request);
        let delay = match (&list, &request.way) {
            (Err(AttemptError::Relay(ConnectTimeout)), _) => FETCH_TIMEOUT,
            (
                Err(AttemptError::Key(
                    KeyError::Direct(ResponseTimeout) | KeyError::InTunnel(ResponseTimeout),
                )),
                _,
            ) => FETCH_TIMEOUT,
            // Opening the tunnel, the handshake inside it and the request.
            (Ok(_), Way::Tunnel(relay)) => self.connect(*relay) + 3 * self.round_trip(*relay),
            (_, Way::Copy(relay) | Way::RenewedCopy(relay, _) | Way::Tunnel(relay)) => {
                self.connect(*relay) + self.round_trip(*relay)
            }
            _ => FETCH_TIME,
        };
        let is_alternative = |path: &PathId| {
            path.target != request.target && self.machine.keys.for_names(*path, self.now).is_some()
        };
        self.fetches.push(Fetch {
            at: self.elapsed(),
            had_alternative: self.paths().iter().any(is_alternative),
            key: list.as_ref().ok().map(|list| list.first.clone()),
            ended_at: None,
            request,
            follows_query,
        });
        self.schedule(delay, Event::List(self.fetches.len() - 1, list));
    }

    /// Returns the moments at which a target has seen the client's address.
    pub(super) fn direct_visits(&self, target: usize) -> Vec<Duration> {
        let request = KeyRequest { target: TargetId(target as u32), way: Way::Direct };
        self.fetches.iter().filter(|fetch| fetch.request == request).map(|fetch| fetch.at).collect()
    }

    /// Returns the targets that a name was delivered to, once for each delivery.
    pub(super) fn deliveries(&self, name: usize) -> Vec<usize> {
        let delivered = self.sent.iter().filter(|sent| sent.name == name && sent.was_delivered);
        delivered.map(|sent| sent.path.target.0 as usize).collect()
    }
}

/// Does to saved keys what the state file's absolute times do.
fn age(saved: &mut SavedKeys, by: Duration) {
    for target in saved.targets.values_mut() {
        let mut keys: Vec<_> = target.relays.values_mut().map(|relay| &mut relay.key).collect();
        keys.push(&mut target.proxy);
        if let Some(direct) = &mut target.direct {
            direct.fetch_in = direct.fetch_in.saturating_sub(by);
            keys.push(&mut direct.quarantined);
        }
        for key in keys.into_iter().flatten() {
            key.time_left = key.time_left.saturating_sub(by);
        }
    }
}
