//! Released names that have been replaced, kept so that existing code compiles.
//!
//! The deprecated items of public modules, `metrics::Reading` and `sections::Off`, stay in their
//! modules, because re-exporting them from here would make the two files import each other.

use std::sync::Arc;

use odoh_transport::server::{Admission, Limits};

use crate::admin::api::ApiRequest;
use crate::fs::state::{StateDir, StateError, StateFile};
use crate::web::{AcmeArgs, AcmeSection, LimitsSection, Web};

/// The former name of [`ApiRequest`].
#[deprecated(note = "use `ApiRequest`")]
pub type Call<'a> = ApiRequest<'a>;

impl StateDir {
    /// The former name of [`save_for_daemon`](Self::save_for_daemon).
    #[deprecated(note = "use `save_for_daemon`")]
    pub fn hand_over<T: StateFile>(&self, content: &T) -> Result<(), StateError> {
        self.save_for_daemon(content)
    }
}

impl Web {
    /// The former name of [`set_admission`](Self::set_admission).
    #[deprecated(note = "use `set_admission`")]
    pub fn admit_by(&mut self, admission: Arc<dyn Admission>) {
        self.set_admission(admission);
    }
}

impl LimitsSection {
    /// The former name of [`apply_to`](Self::apply_to).
    #[deprecated(note = "use `apply_to`")]
    pub fn over(&self, limits: Limits) -> Limits {
        self.apply_to(limits)
    }
}

impl AcmeArgs {
    /// The former name of [`apply_to`](Self::apply_to).
    #[deprecated(note = "use `apply_to`")]
    pub fn over(&self, section: Option<AcmeSection>) -> Option<AcmeSection> {
        self.apply_to(section)
    }
}
