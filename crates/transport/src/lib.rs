//! TLS, an HTTP server and a pooled HTTP client. Both speak HTTP/2 and HTTP/1.1, and handle whole
//! messages of bounded size. Nothing here parses DNS: the client is handed its host look-up.

mod body;
pub mod client;
mod h2_task;
mod headers;
mod latency;
pub mod listen;
pub mod rate;
mod relay_path;
pub mod server;
mod tasks;
pub mod tls;
mod url;

pub use headers::{accepts, has_media_type, max_age};
pub use latency::Latency;
pub use relay_path::{InvalidRelayPath, RelayPath};
pub use tasks::Tasks;
pub use url::{Authority, InvalidUrl, Url};
