//! Reports whether the certificate that a server presents is valid, and for how long.

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use odoh_transport::tls::{Identity, ServerTls};
use serde_json::json;

use crate::metrics::CallbackMetric;
use crate::running::Running;

/// Makes the daemon's readiness depend on the certificate, and reports its validity period.
pub(in crate::web) fn report_validity(tls: &ServerTls, running: &mut Running) {
    let presented = tls.clone();
    running.readiness.add(move || match presented.identity() {
        Some(identity) => problem_with(&identity, SystemTime::now()),
        None => Some("there is no certificate yet"),
    });
    let presented = tls.clone();
    running.status_members.push(Box::new(move || {
        let now = unix_seconds(SystemTime::now());
        let times = validity_of(&presented).map(|validity| {
            json!({
                "age_seconds": now.saturating_sub(unix_seconds(validity.start)),
                "seconds_left": unix_seconds(validity.end).checked_signed_diff(now),
            })
        });
        json!({ "certificate": times })
    }));
    let gauge = |pick: fn(Range<SystemTime>) -> SystemTime| {
        let tls = tls.clone();
        CallbackMetric::gauge(move || validity_of(&tls).map(pick).map_or(0, unix_seconds))
    };
    let metrics = running.metrics().sub_registry_with_prefix("odoh_certificate");
    let start = gauge(|validity| validity.start);
    metrics.register("start_timestamp_seconds", "When the certificate became valid", start);
    let expiry = gauge(|validity| validity.end);
    metrics.register("expiry_timestamp_seconds", "When the certificate expires", expiry);
}

/// Returns the validity period of the certificate that `tls` presents.
pub(super) fn validity_of(tls: &ServerTls) -> Option<Range<SystemTime>> {
    tls.identity()?.chain().validity()
}

/// Returns why clients would refuse a certificate at `now`, as far as its dates go.
pub(super) fn problem_with(identity: &Identity, now: SystemTime) -> Option<&'static str> {
    match identity.chain().validity()? {
        validity if now < validity.start => Some("the certificate is not valid yet"),
        validity if now > validity.end => Some("the certificate has expired"),
        _ => None,
    }
}

pub(super) fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}
