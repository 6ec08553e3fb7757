//! Released names that have since been replaced.

use std::time::Duration;

use crate::resolver::Resolver;
use crate::stub_validator::StubValidator;

/// The former name of [`StubValidator`].
#[deprecated(note = "use `StubValidator`")]
pub type Checker = StubValidator;

impl Resolver {
    /// The former name of [`Resolver::stub_validator`].
    #[deprecated(note = "use `stub_validator`")]
    pub fn checker(&self) -> StubValidator {
        self.stub_validator()
    }
}

/// The former longest UDP time-out after back-off.
#[deprecated(note = "time-outs do not back off between questions")]
pub const MAX_TIMEOUT: Duration = Duration::from_secs(120);

/// The former time-out from which a server counted as down.
#[deprecated(note = "a server is down after a number of losses, whatever its time-out")]
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(12);

/// The former margin within which servers were chosen at random.
#[deprecated(note = "servers are chosen by their round-trip time")]
pub const SELECTION_BAND: Duration = Duration::from_millis(400);
