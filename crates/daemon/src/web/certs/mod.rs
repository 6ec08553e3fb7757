//! The sources of a server's TLS certificate: files, ACME, and a local CA.

pub(super) mod acme;
pub(super) mod files;
pub(super) mod make_certs;
mod validity;

pub(super) use validity::report_validity;
