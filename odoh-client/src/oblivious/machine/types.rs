//! What goes into the state machine, and what comes out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use odoh::Config;
use odoh_wire::Message;

use crate::oblivious::error::AttemptError;

/// Names a relay. IDs outlast a refresh of the server lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RelayId(pub(crate) u32);

/// Names a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TargetId(pub(crate) u32);

/// Names a path. The machine sees only its two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PathId {
    /// The first relay.
    pub(crate) relay: RelayId,
    pub(crate) target: TargetId,
    /// Tells apart the chains of relays that have the same two ends.
    pub(crate) chain: u32,
}

/// Names a query from its arrival to its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueryId(pub(super) u64);

/// Names one sealed request and its response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ExchangeId(pub(super) u64);

/// How a target's key was obtained, which decides what the target can learn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeySource {
    /// The key is the first in the copy that a relay serves to all its clients, and the target
    /// confirmed it through that relay's tunnel. The target has not seen this machine's address.
    Relay,
    /// Two separate fetches through the key proxy gave this key. The target has not seen this
    /// machine's address.
    Proxy,
    /// The key came straight from the target, which saw this machine's address. The target could
    /// have made the key for this machine alone, and would then recognise its queries.
    Direct,
}

impl KeySource {
    /// Says how the key was fetched, for a report.
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Relay => "through the relay, confirmed",
            Self::Proxy => "through the proxy, twice",
            Self::Direct => "directly, not confirmed",
        }
    }
}

/// A key that queries can be sealed to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) config: Arc<Config>,
    pub(crate) source: KeySource,
}

/// The keys of the wanted suite in a published list.
#[derive(Clone, Debug)]
pub(crate) struct KeyList {
    pub(crate) first: Arc<Config>,
    pub(crate) rest: Vec<Config>,
    pub(crate) max_age: Option<Duration>,
}

impl KeyList {
    pub(super) fn contains(&self, config: &Config) -> bool {
        *self.first == *config || self.rest.contains(config)
    }
}

/// A request for a target's key list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyRequest {
    pub(crate) target: TargetId,
    pub(crate) way: Way,
}

/// Where a key list is read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// In the copy that this relay serves to all its clients.
    Copy(RelayId),
    /// In the relay's copy, after a probe sealed to this key. If the target rejects the probe, the
    /// relay renews the copy.
    RenewedCopy(RelayId, Arc<Config>),
    /// At the target, through this relay's tunnel.
    Tunnel(RelayId),
    /// At the target, through the key proxy, with credentials that were never used before.
    Proxy,
    /// At the target, which sees this machine's address.
    Direct,
}

/// What came of an exchange.
pub(crate) struct Outcome {
    pub(crate) reply: Result<Message, AttemptError>,
    pub(crate) hints: Hints,
    /// The time that passed before the request could leave, as for connecting.
    pub(crate) setup_time: Duration,
}

impl Outcome {
    /// Creates the outcome of an exchange that brought no response.
    pub(crate) fn failed(error: AttemptError) -> Self {
        Self { reply: Err(error), hints: Hints::default(), setup_time: Duration::ZERO }
    }
}

/// What a response's `Proxy-Status` says about keys. A plain proxy lets the target write it, so a
/// hint may cause a check, and never affects another target.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    pub(crate) claims_tunnel: bool,
    /// Whether the query's key is the first in the relay's copy, if the relay says.
    pub(crate) is_first_key: Option<bool>,
}

/// A target's reply to a query, with the way that it came.
pub(crate) struct Reply {
    pub(crate) message: Message,
    pub(crate) path: PathId,
    pub(crate) key_source: KeySource,
    pub(crate) history: History,
}

/// A request that may have reached its target. One that cannot have is forgotten.
pub(super) struct Attempt {
    pub(super) exchange: ExchangeId,
    pub(super) path: PathId,
    pub(super) key: Key,
    pub(super) sent_at: Instant,
    pub(super) state: AttemptState,
    /// The attempt has been slow, and its path has been probed for that.
    pub(super) is_doubted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AttemptState {
    InFlight,
    Failed,
    KeyRejected,
    /// The target has replied, so asking it again would gain nothing.
    Replied,
}

/// Where a name has been sent so far.
#[derive(Default)]
pub(crate) struct History(pub(super) Vec<Attempt>);

/// Which paths a query may take.
pub(crate) enum Placement {
    Any,
    /// Only this path, for a diagnostic query that holds no user's name.
    Only(PathId),
    /// This target if possible, as it already knows the name that the query follows from.
    Prefer(TargetId),
    /// Any target that has not replied to this name yet, within the limits on spreading it.
    After(History),
}

/// A sealed request to make.
pub(crate) struct Request {
    pub(crate) exchange: ExchangeId,
    pub(crate) path: PathId,
    pub(crate) key: Key,
    pub(crate) payload: Payload,
}

/// What a sealed request asks.
pub(crate) enum Payload {
    /// A user's query, which must not be repeated without the machine knowing.
    Query(Arc<Message>),
    /// A question that a target answers without recursion, to learn whether the path works.
    Probe,
    /// A question that any working resolver has records for.
    Test,
}

/// Something that the driver must do.
pub(crate) enum Action {
    /// Seal and send a request, then call `on_outcome`.
    Send(Request),
    /// Abandon an exchange, whose outcome no longer matters.
    Cancel(ExchangeId),
    /// Read a key list, then call `on_key_list`. The driver bounds the time that this takes.
    Fetch(KeyRequest),
    /// Ask a relay whether it has a tunnel without naming a target, then call `on_survey`.
    Survey(RelayId),
    /// Hand a query's outcome to its caller.
    Finish(QueryId, Result<Reply, AttemptError>),
    /// Store the result of `saved_keys` for the next start.
    Save,
    /// Tell the user.
    Log(Notice),
}

/// A change that the user should know about.
pub(crate) enum Notice {
    PathDown(PathId, AttemptError),
    PathUp(PathId),
    NoKey(KeyRequest, AttemptError),
    DirectKeyRejected(TargetId),
    TestFailed(TargetId),
}
