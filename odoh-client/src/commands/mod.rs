//! The commands that run once and print.

mod doctor;
mod query;

pub(crate) use doctor::Doctor;
pub(crate) use query::Query;

use crate::keys::Assurance;

fn describe(assurance: Assurance) -> &'static str {
    match assurance {
        Assurance::Confirmed => "through the relay, confirmed",
        Assurance::Direct => "directly, not confirmed",
        Assurance::Disputed => "through the relay, DISPUTED",
    }
}
