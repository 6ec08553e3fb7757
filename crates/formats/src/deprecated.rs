//! Old names of public items, kept so that code written for earlier releases still compiles.

use crate::DirectProtocol;

/// The old name of [`DirectProtocol`].
#[deprecated(note = "use `DirectProtocol`")]
pub type Direct<'a> = DirectProtocol<'a>;
