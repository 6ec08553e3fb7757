//! Oblivious DNS over HTTPS ([RFC 9230]): key configurations, padding, and the encryption of
//! queries and replies.
//!
//! In ODoH, a **client** encrypts ("seals") each DNS query to the public key of a **target**, and
//! sends it through a **relay**, which the RFC calls a proxy. The relay sees the client's address
//! but not the query. The target sees the query but not the address. Unless the two collude,
//! neither learns who asked what.
//!
//! This crate is the protocol alone. It does no I/O, reads no clock and never parses DNS: you
//! supply the HTTP transport, the time and a random number generator. For a complete resolver that
//! chooses relays, fetches keys and retries, use the `odoh-client` crate.
//!
//! # One exchange
//!
//! ```
//! use odoh::{ConfigList, KeyPair, Padding, Plaintext, SealedQuery, SealedReply, Suite};
//!
//! let mut rng = rand::rng();
//!
//! // The target creates a key, and serves its config at `WELL_KNOWN_CONFIGS_PATH`.
//! let key = KeyPair::generate(Suite::X25519, &mut rng);
//! let published = ConfigList::from_iter([key.config().clone()]).encode()?;
//!
//! // The client seals a query to that config, and POSTs it to a relay as `MEDIA_TYPE`.
//! let configs = ConfigList::decode(&published)?;
//! let config = configs.first_of(Suite::X25519).ok_or("the target has no X25519 key")?;
//! let query = Plaintext::new(b"a DNS query", Padding::QUERY)?;
//! let (request_body, opener) = config.seal(query, &mut rng)?;
//!
//! // The target opens the query, resolves it, and seals the reply.
//! let (query, sealer) = key.open(&SealedQuery::decode(&request_body)?)?;
//! assert_eq!(query.dns_message(), b"a DNS query");
//! let reply = Plaintext::new(b"a DNS reply", Padding::REPLY)?;
//! let response_body = sealer.seal(&reply, &mut rng)?;
//!
//! // The client opens the reply with the secret that it kept from sealing the query.
//! let reply = opener.open(&SealedReply::decode(&response_body)?)?;
//! assert_eq!(reply.dns_message(), b"a DNS reply");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Where to start
//!
//! | Role | Task | Use |
//! |---|---|---|
//! | Client | Read a target's public keys | [`ConfigList::decode`] |
//! | Client | Seal a query, and open its reply | [`Config::seal`], [`ReplyOpener::open`] |
//! | Relay | Check that a body is well formed, without a key | [`SealedQuery::decode`] |
//! | Target | Open a query, and seal its reply | [`KeyPair::open`], [`ReplySealer::seal`] |
//! | Target | Replace keys on a schedule | [`Rotation`], [`KeyRing`] |
//!
//! # What is left to the caller
//!
//! - **Getting the right key.** A relay that substitutes its own config can read the queries, and a
//!   target that gives each client a different config can tell the clients apart. Fetching the
//!   config directly shows the client's address to the target.
//! - **Keeping identifiers out of the query.** The target reads the whole DNS message. Set its ID
//!   to zero, and leave out EDNS options such as Client Subnet and cookies.
//! - **Checking the answer.** A reply that opens came from the holder of the target's key. That
//!   does not prove that its records are true.
//!
//! # Cargo features
//!
//! - `aws-lc` (off by default) computes X25519 with AWS-LC, in about a third of the time. The
//!   messages are the same. Building it needs a C compiler.
//!
//! [RFC 9230]: https://www.rfc-editor.org/rfc/rfc9230

mod codec;
mod config;
mod error;
mod key;
mod message;
mod plaintext;
mod reply;
mod ring;
mod rotation;
mod suite;

pub use config::{Config, ConfigList};
pub use error::{DecodeError, OpenError, SealError};
pub use key::KeyPair;
pub use message::{SealedQuery, SealedReply};
pub use plaintext::{Padding, Plaintext};
pub use reply::{ReplyOpener, ReplySealer};
pub use ring::KeyRing;
pub use rotation::{DatedKey, Rotation, Stage};
pub use suite::{Suite, UnknownSuite};

/// The media type of sealed queries and replies, for the `Content-Type` and `Accept` headers.
pub const MEDIA_TYPE: &str = "application/oblivious-dns-message";

/// The URL path at which deployed clients look for a target's [`ConfigList`].
///
/// Serve only [`Suite::X25519`] configs here, because some of those clients reject a list that has
/// any other suite. Serve the full list at [`ALL_CONFIGS_PATH`].
pub const WELL_KNOWN_CONFIGS_PATH: &str = "/.well-known/odohconfigs";

/// The URL path at which `odoh-target` serves the configs of all its suites.
///
/// This path is a convention of this project. Other targets may serve only
/// [`WELL_KNOWN_CONFIGS_PATH`].
pub const ALL_CONFIGS_PATH: &str = "/odohconfigs";
