//! The oblivious resolver as the upstream of the daemon's DNS service.

use odoh_dns_service::{Lookup, Upstream};
use odoh_wire::{Answer, ErrorCode, Rcode, TtlBounds};

use super::answer::no_path;
use super::resolver::ObliviousResolver;

const UNCACHED: TtlBounds = TtlBounds { min: 0, max: 0, max_negative: 0 };

/// Adapts the resolver to the DNS service, which wants each failure as SERVFAIL.
///
/// The adapter also keeps a target from choosing a relay's address. A bootstrap resolver, such as a
/// home router, may forward to this very client. A target could then name an address of its own,
/// pass the connection on to the real relay, and so see who sends each query.
pub(crate) struct ObliviousUpstream(pub(crate) ObliviousResolver);

impl Upstream for ObliviousUpstream {
    async fn resolve(&self, lookup: &Lookup, _min_ttl_left: u32) -> Answer {
        let Self(resolver) = self;
        let bootstrap = &resolver.driver().network.bootstrap;
        let name = &lookup.question.name;
        if bootstrap.is_looking_up(name) {
            return own_lookup();
        }
        let mut answer = match resolver.ask(lookup).await {
            Ok(answered) => answered.answer,
            Err(error) => return no_path(&error),
        };
        // A target can hold an app's query back until the next look-up joins it at the router.
        if bootstrap.is_looking_up(name) {
            return own_lookup();
        }
        // The router must not keep a target's word either, which an alias can bring to any answer.
        if answer.records.iter().any(|record| bootstrap.is_server(&record.name)) {
            answer.clamp_ttls(UNCACHED);
        }
        answer
    }

    async fn overdue(&self) -> Answer {
        no_path(&self.0.overdue_for_app().await)
    }
}

fn own_lookup() -> Answer {
    let reason = "this client is looking up that host for itself, and must not ask a target for it";
    Answer::error(Rcode::SERVFAIL, ErrorCode::OTHER.because(reason))
}
