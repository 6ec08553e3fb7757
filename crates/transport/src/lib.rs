//! TLS, an HTTP server and a pooled HTTP client.
//!
//! The server and the client both speak HTTP/2 and HTTP/1.1, and handle only whole messages of
//! bounded size. Nothing here parses DNS: the caller gives the client a [`client::Lookup`] that
//! resolves host names.
//!
//! This crate is an internal part of the ODoH suite. Applications should use the `odoh` and
//! `odoh-client` crates.

mod body;
pub mod client;
mod deprecated;
#[doc(hidden)]
pub mod fuzzing;
mod h2_task;
mod headers;
pub mod interfaces;
mod latency;
pub mod listen;
pub mod rate;
mod relay_path;
pub mod server;
mod tasks;
pub mod tls;
mod url;
pub mod websocket;

pub use headers::{accepts, has_media_type, max_age};
pub use latency::Latency;
pub use relay_path::{InvalidRelayPath, RelayPath};
pub use tasks::{Tasks, run_blocking};
pub use url::{Authority, InvalidUrl, Url};
