//! Simulated relays and targets, which answer at once and can misbehave in every way that we know.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::StatusCode;
use odoh::{Config, KeyPair, Suite};
use odoh_transport::client::{FetchError, ProxyError};
use odoh_wire::{Message, Name, Rcode, Record};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::oblivious::error::{AttemptError, ErrorResponse, KeyError, Responder};
use crate::oblivious::exchange;
use crate::oblivious::machine::{
    Hints, KeyList, KeyRequest, Outcome, Payload, RelayId, Request, Way,
};

/// Keys are numbered, and made once, as making one takes far longer than a simulated query.
static KEYS: LazyLock<Vec<Arc<Config>>> = LazyLock::new(|| {
    let rng = &mut StdRng::seed_from_u64(0);
    (0..512).map(|_| KeyPair::generate(Suite::X25519, rng).config().clone().into()).collect()
});

/// The number of the key that a cheating relay puts into its copies.
pub(super) const RELAYS_OWN_KEY: usize = 0;

pub(super) fn key(number: usize) -> Arc<Config> {
    KEYS[number].clone()
}

/// Returns an error response that names no cause.
fn bare(status: StatusCode) -> ErrorResponse {
    ErrorResponse { status, cause: None, from: Responder::Relay }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RelayMood {
    Honest,
    Down,
    Silent,
    FakesRejections,
    SubstitutesKey,
    /// It turns a target's 401 into a bare 502, as modoh-server does.
    HidesRejections,
    /// It has the tunnel, but does not say whether a key is the first, as older relays do not.
    OmitsFirstKey,
    /// It claims to have the tunnel, and blames the target for each fetch that fails.
    ClaimsTunnel,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TargetMood {
    Honest,
    Silent,
    Overloaded,
    /// It rejects the key of each user's query, and answers probes.
    RejectsNames,
    RejectsAll,
    /// It gives this response code to users' queries only.
    Answers(Rcode),
    /// It gives SERVFAIL to every question that takes recursion.
    CannotResolve,
    /// It gives each fetch a key of its own, and accepts them all.
    UniqueKeys,
    /// It fails every fetch of its key that is not direct.
    ForcesDirectFetch,
    /// It writes `key-tunnel` into its responses, which a plain relay passes on.
    ClaimsTunnel,
}

pub(super) struct Relay {
    pub(super) has_tunnel: bool,
    pub(super) mood: RelayMood,
    pub(super) round_trip: Duration,
    /// The number of the key in the copy, for each target.
    copies: Vec<Option<usize>>,
}

pub(super) struct Target {
    pub(super) mood: TargetMood,
    /// The keys that it accepts. It publishes the last.
    accepted: Vec<usize>,
    pub(super) max_age: Duration,
}

pub(super) struct World {
    pub(super) relays: Vec<Relay>,
    pub(super) targets: Vec<Target>,
    pub(super) is_proxy_up: bool,
    /// The time that a target takes for a user's name.
    pub(super) recursion_time: Duration,
    last_key: usize,
}

impl World {
    /// Creates honest targets, and an honest relay for each of `tunnels`, which says if it has one.
    pub(super) fn new(tunnels: &[bool], targets: usize) -> Self {
        let relay = |has_tunnel: &bool| Relay {
            has_tunnel: *has_tunnel,
            mood: RelayMood::Honest,
            round_trip: Duration::from_millis(40),
            copies: vec![None; targets],
        };
        let max_age = Duration::from_secs(3_600);
        let target = |number| Target { mood: TargetMood::Honest, accepted: vec![number], max_age };
        Self {
            relays: tunnels.iter().map(relay).collect(),
            targets: (1..=targets).map(target).collect(),
            is_proxy_up: true,
            recursion_time: Duration::ZERO,
            last_key: targets,
        }
    }

    pub(super) fn set_round_trip(&mut self, round_trip: Duration) {
        self.relays.iter_mut().for_each(|relay| relay.round_trip = round_trip);
    }

    /// Gives a target a new key. With `overlap`, it goes on accepting its old ones.
    pub(super) fn rotate(&mut self, target: usize, overlap: bool) {
        self.last_key = self.last_key % (KEYS.len() - 1) + 1;
        let accepted = &mut self.targets[target].accepted;
        accepted.retain(|_| overlap);
        accepted.push(self.last_key);
    }

    /// Makes a relay fetch its copy anew, as when another client has caused that.
    pub(super) fn drop_copy(&mut self, relay: usize, target: usize) {
        self.relays[relay].copies[target] = None;
    }

    pub(super) fn published_key(&self, target: usize) -> usize {
        *self.targets[target].accepted.last().unwrap()
    }

    /// Returns the outcome of a sealed request, or `None` for silence, and whether it was delivered.
    pub(super) fn exchange(&mut self, request: &Request) -> (Option<Outcome>, bool) {
        let target_number = request.path.target.0 as usize;
        let relay = &mut self.relays[request.path.relay.0 as usize];
        let target = &self.targets[target_number];
        let is_sealed_to = |number: &usize| key(*number) == request.key.config;
        let hints = Hints {
            claims_tunnel: relay.has_tunnel || target.mood == TargetMood::ClaimsTunnel,
            is_first_key: (relay.has_tunnel && relay.mood != RelayMood::OmitsFirstKey)
                .then(|| relay.copies[target_number].iter().any(is_sealed_to)),
        };
        let failed = |error| Some(Outcome::failed(error));
        match relay.mood {
            RelayMood::Down => return (failed(FetchError::Refused.into()), false),
            RelayMood::Silent => return (None, false),
            RelayMood::FakesRejections => return (failed(AttemptError::KeyRejected), false),
            _ => {}
        }
        let status = |status| AttemptError::Status(bare(status));
        let answer = vec![Record::address(Name::root(), 60, [192, 0, 2, 1].into())];
        let reply = |rcode| Message { rcode, answer, ..exchange::probe() };
        let is_name = matches!(request.payload, Payload::Query(_));
        let is_probe = matches!(request.payload, Payload::Probe);
        let reply = match target.mood {
            TargetMood::Silent => return (None, true),
            TargetMood::Overloaded => Err(status(StatusCode::SERVICE_UNAVAILABLE)),
            TargetMood::RejectsAll => Err(AttemptError::KeyRejected),
            TargetMood::RejectsNames if is_name => Err(AttemptError::KeyRejected),
            _ if !target.accepted.iter().any(is_sealed_to) => Err(AttemptError::KeyRejected),
            TargetMood::Answers(rcode) if is_name => Ok(reply(rcode)),
            TargetMood::CannotResolve if !is_probe => Ok(reply(Rcode::SERVFAIL)),
            _ => Ok(reply(Rcode::NOERROR)),
        };
        let reply = match reply {
            Err(AttemptError::KeyRejected) if relay.mood == RelayMood::HidesRejections => {
                Err(status(StatusCode::BAD_GATEWAY))
            }
            Err(AttemptError::KeyRejected) => {
                relay.copies[target_number].take_if(|number| is_sealed_to(number));
                reply
            }
            reply => reply,
        };
        (Some(Outcome { reply, hints, setup_time: Duration::ZERO }), true)
    }

    /// Returns the number of the key that a target serves to one fetch.
    fn serve_key(&mut self, target: usize, is_direct: bool) -> Result<usize, FetchError> {
        match self.targets[target].mood {
            TargetMood::Silent => return Err(FetchError::ResponseTimeout),
            TargetMood::ForcesDirectFetch if !is_direct => return Err(FetchError::Broken),
            TargetMood::UniqueKeys => self.rotate(target, true),
            _ => {}
        }
        Ok(self.published_key(target))
    }

    fn reach(&self, RelayId(relay): RelayId) -> Result<(), AttemptError> {
        let relay = &self.relays[relay as usize];
        match relay.mood {
            RelayMood::Down => Err(FetchError::Refused.into()),
            RelayMood::Silent => Err(FetchError::ConnectTimeout.into()),
            RelayMood::ClaimsTunnel => Err(KeyError::NoCopy(bare(StatusCode::BAD_GATEWAY)).into()),
            _ if relay.has_tunnel => Ok(()),
            _ => Err(KeyError::NoTunnel.into()),
        }
    }

    pub(super) fn claims_tunnel(&self, relay: RelayId) -> Option<bool> {
        match self.reach(relay) {
            Err(AttemptError::Relay(_)) => None,
            outcome => Some(outcome != Err(KeyError::NoTunnel.into())),
        }
    }

    pub(super) fn key_list(&mut self, request: &KeyRequest) -> Result<KeyList, AttemptError> {
        let target = request.target.0 as usize;
        let number = match request.way {
            Way::Direct => self.serve_key(target, true).map_err(KeyError::Direct)?,
            Way::Proxy if !self.is_proxy_up => {
                return Err(KeyError::Proxy(ProxyError::Unreachable(FetchError::Refused)).into());
            }
            Way::Proxy => self
                .serve_key(target, false)
                .map_err(|error| KeyError::Proxy(ProxyError::Inside(error)))?,
            Way::Tunnel(relay) => {
                self.reach(relay)?;
                self.serve_key(target, false).map_err(KeyError::InTunnel)?
            }
            Way::Copy(relay) | Way::RenewedCopy(relay, _) => {
                self.reach(relay)?;
                self.copy(relay.0 as usize, target, request.way != Way::Copy(relay))?
            }
        };
        Ok(KeyList {
            first: key(number),
            rest: Vec::new(),
            max_age: Some(self.targets[target].max_age),
        })
    }

    fn copy(&mut self, relay: usize, target: usize, renews: bool) -> Result<usize, KeyError> {
        if self.relays[relay].mood == RelayMood::SubstitutesKey {
            return Ok(RELAYS_OWN_KEY);
        }
        if let Some(number) = self.relays[relay].copies[target].filter(|_| !renews) {
            return Ok(number);
        }
        let no_copy = |_| KeyError::NoCopy(bare(StatusCode::BAD_GATEWAY));
        let number = self.serve_key(target, false).map_err(no_copy)?;
        self.relays[relay].copies[target] = Some(number);
        Ok(number)
    }
}
