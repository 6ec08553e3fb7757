//! A caching, DNSSEC-validating recursive resolver. It is handed its [`Clock`] and [`Transport`].
//!
//! [`Resolver`] follows a question's aliases, one name at a time. For each name:
//!
//! 1. `cache` may know the answer, or hold the proofs that deny it;
//! 2. else `iterator` walks the delegations down to a server that has it;
//! 3. `validator` judges what that server said, from the trust anchor down.
//!
//! A [`Checker`] is the third step alone, for the answers of another resolver.
//!
//! All the work for one question draws on one `budget`, whose numbers are in [`limits`].

mod alias_chain;
mod budget;
mod cache;
mod clock;
mod deprecated;
mod failure;
mod iterator;
pub mod limits;
mod lookup;
mod options;
mod resolver;
pub mod root;
mod settings;
mod sockets;
mod stub_validator;
mod trace;
mod transport;
mod validator;

pub use budget::Cost;
pub use clock::{Clock, SystemClock};
#[expect(deprecated, reason = "released names stay exported")]
pub use deprecated::Checker;
pub use failure::{Bogus, Failure, Limit};
pub use options::Options;
pub use resolver::{Resolution, Resolver};
pub use settings::{AddressPolicy, Settings, StubZone};
pub use sockets::{Sockets, read_framed, write_framed};
pub use stub_validator::{Forwarder, StubValidator};
pub use trace::Event;
pub use transport::{Protocol, Transport};
pub use validator::AnchorState;
