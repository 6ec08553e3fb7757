//! DNS names, records, messages and zone text. This crate does no I/O.
//!
//! It is an internal part of the ODoH suite. The crates meant for applications are `odoh` and
//! `odoh-client`.
//!
//! Owner names are held in lower case. Record data is held as uncompressed wire bytes, so that one
//! unusual record cannot invalidate a message, and signatures are checked over exactly the bytes
//! that were signed. `Debug` output shows no name or record data, which keeps them out of logs; use
//! `Display` to print them on purpose.

mod answer;
mod codes;
mod decode;
pub mod dnssec;
mod edns;
mod encode;
mod error;
mod layout;
mod message;
mod name;
mod query;
mod record;
mod relevance;
mod size;
mod subnet;
pub mod zone_text;

pub use answer::{Answer, EncodedAnswer, TtlBounds};
pub use codes::{Class, Flags, Rcode, Rtype};
pub use edns::{CLIENT_COOKIE_SIZE, EDNS_UDP_SIZE, Edns, ErrorCode, ExtendedError};
pub use error::DecodeError;
pub use message::{DNS_PORT, Message, Question};
pub use name::{InvalidName, Name};
pub use query::{Query, REPLY_BLOCK, Rejected};
pub use record::{Rdata, Record, Rrset};
pub use size::MAX_MESSAGE_SIZE;
pub use subnet::Subnet;
