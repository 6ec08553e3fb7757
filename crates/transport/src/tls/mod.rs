//! TLS configuration for clients and servers, certificate parsing, and a local CA.

mod alpn;
mod certificates;
mod client;
mod client_hello;
mod clock;
mod error;
mod local_ca;
mod pins;
mod provider;
mod request;
mod roots;
mod server;
mod verifier;

pub(crate) use alpn::{ACME_PROTOCOL, HTTP1, HTTP2};
pub use certificates::Certificates;
pub use client::ClientTls;
pub use client_hello::read_client_hello;
pub use clock::ClockSigns;
pub use error::TlsError;
pub use local_ca::{LocalCa, Pem};
pub use request::CertificateRequest;
pub use server::{Identity, ServerTls};
