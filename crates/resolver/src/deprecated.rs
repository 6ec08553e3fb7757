//! Released names that have since been replaced.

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
