//! Reports the steps of a resolution, for troubleshooting.

use std::fmt;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use odoh_wire::{Name, Question, Rtype};

use crate::{Bogus, Protocol};

/// One step of a resolution, as reported by [`Resolver::traced`](crate::Resolver::traced).
///
/// `Display` formats it as one line, which includes query names.
#[derive(Clone, Debug)]
pub struct Event {
    step: Step,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Sent {
        server: SocketAddr,
        protocol: Protocol,
        question: Question,
        time: Duration,
        outcome: String,
    },
    Delegation {
        zone: Name,
        servers: Vec<Name>,
    },
    ZoneStatus {
        zone: Name,
        state: String,
    },
    FailedSignature {
        name: Name,
        rtype: Rtype,
        key_tag: u16,
        /// The inception and the expiration, in seconds since 1970.
        validity: Range<u32>,
        reason: Bogus,
    },
    Verdict {
        name: Name,
        rtype: Rtype,
        security: String,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.step {
            Step::Sent {
                server,
                protocol,
                question: Question { name, rtype, .. },
                time,
                outcome,
            } => {
                let over = if *protocol == Protocol::Tcp { " over TCP" } else { "" };
                let millis = time.as_secs_f64() * 1000.0;
                write!(f, "  ask    {server}{over} for {name} {rtype}: {outcome}, {millis:.1} ms")
            }
            Step::Delegation { zone, servers } => {
                write!(f, "zone     {zone} is served by")?;
                servers.iter().try_for_each(|server| write!(f, " {server}"))
            }
            Step::ZoneStatus { zone, state } => write!(f, "trust    {zone} {state}"),
            Step::FailedSignature { name, rtype, key_tag, validity, reason } => {
                let date = |time: u32| Timestamp::from_second(time.into()).unwrap_or_default();
                let period = format!("from {} to {}", date(validity.start), date(validity.end));
                write!(f, "  FAILS  RRSIG of {name} {rtype}, by key {key_tag}, {period}: {reason}")
            }
            Step::Verdict { name, rtype, security } => {
                write!(f, "verdict  {name} {rtype} is {security}")
            }
        }
    }
}

/// Passes events to an observer, if there is one.
#[derive(Clone, Default)]
pub(crate) struct Tracer {
    observer: Option<Arc<dyn Fn(Event) + Send + Sync>>,
}

impl Tracer {
    pub(crate) fn new(observer: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)) }
    }

    /// Reports a step. `step` runs only if there is an observer, so tracing costs nothing when off.
    pub(crate) fn emit(&self, step: impl FnOnce() -> Step) {
        if let Some(observer) = &self.observer {
            observer(Event { step: step() });
        }
    }
}
