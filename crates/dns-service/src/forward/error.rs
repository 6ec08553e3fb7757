//! Why a resolver gave no usable reply.

use std::io;

use odoh_transport::client::FetchError;
use odoh_wire::{ExtendedError, Rcode};

/// The reason why an exchange with a resolver failed. No variant holds a query name.
#[derive(Debug, thiserror::Error)]
pub(super) enum ExchangeError {
    #[error("no reply in time")]
    Timeout,
    #[error("the network has supplied no resolver")]
    NoResolver,
    #[error("{0}")]
    Network(#[from] io::Error),
    #[error(transparent)]
    Connection(#[from] FetchError),
    #[error("HTTP status {0}")]
    Status(http::StatusCode),
    #[error("the reply does not answer the query")]
    BadReply,
    #[error("the resolver said {0}")]
    Declined(Rcode, Option<ExtendedError>),
}
