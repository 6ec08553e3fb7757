//! Decides when to order a certificate, and when to try again. It is handed the time.

use std::ops::Range;
use std::time::{Duration, SystemTime};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);
const DAY: Duration = Duration::from_secs(86_400);

/// The delay after the first failed order.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(15);
/// The factor by which the delay grows after each failure. Together with the first delay, it keeps
/// within Let's Encrypt's limit of five failed validations an hour.
const RETRY_BACKOFF: u32 = 4;
/// The longest delay between orders. Let's Encrypt pauses an account that fails more often for
/// long.
const MAX_RETRY_DELAY: Duration = DAY;
/// The delay that a nearly expired certificate cannot shorten further.
const MIN_URGENT_DELAY: Duration = HOUR;
/// The longest `Retry-After` that is honoured. Let's Encrypt's longest limit lasts a week.
pub(super) const MAX_RETRY_AFTER: Duration = Duration::from_secs(8 * 86_400);

/// How soon the renewal window is asked for again if the CA does not say (RFC 9773 §4.3.3).
pub(super) const DEFAULT_WINDOW_CHECK: Duration = Duration::from_secs(6 * 3_600);

/// Returns the wait that a `Retry-After` header asks for, in seconds or as a date.
pub(super) fn parse_retry_after(text: &str, now: SystemTime) -> Option<Duration> {
    let text = text.trim();
    let wait = if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        text.parse().map_or(Duration::MAX, Duration::from_secs)
    } else {
        httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or_default()
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

/// Returns the delay after `failures` failed orders in a row. `time_left` is that of the
/// certificate in use, if it is still valid.
pub(super) fn retry_delay(failures: u32, time_left: Option<Duration>) -> Duration {
    let factor = RETRY_BACKOFF.saturating_pow(failures.saturating_sub(1));
    let longest = time_left.map_or(MAX_RETRY_DELAY, |left| {
        // A short-lived certificate gets a few more tries before it expires.
        (left / 2).clamp(MIN_URGENT_DELAY, MAX_RETRY_DELAY)
    });
    FIRST_RETRY_DELAY.saturating_mul(factor).min(longest)
}

/// Returns the time at which a certificate is renewed if its CA suggests none: after two thirds of
/// its life.
pub(super) fn usual_renewal(validity: &Range<SystemTime>) -> SystemTime {
    validity.end - length(validity) / 3
}

fn length(period: &Range<SystemTime>) -> Duration {
    period.end.duration_since(period.start).unwrap_or_default()
}

/// When to renew one certificate (RFC 9773 §4.2).
pub(super) struct Plan {
    validity: Range<SystemTime>,
    /// The CA's latest suggestion.
    window: Option<Range<SystemTime>>,
    /// Where in a window to renew, from 0 to 1. It is random, which spreads the CA's load.
    position: f64,
    /// When to ask the CA for its suggestion again.
    pub(super) next_check: SystemTime,
}

impl Plan {
    pub(super) fn new(validity: Range<SystemTime>, position: f64, now: SystemTime) -> Self {
        Self { validity, window: None, position, next_check: now }
    }

    /// Records the CA's answer. Without a usable `window`, the earlier one stays.
    pub(super) fn update(
        &mut self,
        window: Option<Range<SystemTime>>,
        wait: Duration,
        now: SystemTime,
    ) {
        self.window = window.filter(|window| !window.is_empty()).or(self.window.take());
        self.next_check = now + wait.clamp(MINUTE, DAY);
    }

    pub(super) fn usual(&self) -> SystemTime {
        usual_renewal(&self.validity)
    }

    /// Returns the time at which to renew.
    pub(super) fn due(&self) -> SystemTime {
        let Some(window) = &self.window else { return self.usual() };
        // Whatever the CA says, a sixth of the certificate's life is left for failed orders.
        let latest = self.validity.end - length(&self.validity) / 6;
        (window.start + length(window).mul_f64(self.position)).min(latest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(number: u32) -> SystemTime {
        SystemTime::UNIX_EPOCH + number * DAY
    }

    #[test]
    fn failures_back_off_to_a_day_unless_the_certificate_would_expire() {
        let delays =
            [1, 2, 3, 4, 5, 8, u32::MAX].map(|failures| retry_delay(failures, None).as_secs());
        assert_eq!(delays, [15, 60, 240, 960, 3_840, 86_400, 86_400]);
        assert_eq!(retry_delay(9, Some(10 * HOUR)), 5 * HOUR);
        assert_eq!(retry_delay(9, Some(MINUTE)), HOUR);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_bounded() {
        let parse = |text| parse_retry_after(text, day(1));
        assert_eq!(parse(" 122400"), Some(34 * HOUR));
        assert_eq!(parse("Sat, 03 Jan 1970 00:00:00 GMT"), Some(DAY));
        assert_eq!(parse("Thu, 01 Jan 1970 00:00:00 GMT"), Some(Duration::ZERO));
        assert_eq!(parse("99999999999999999999999"), Some(MAX_RETRY_AFTER));
        assert_eq!([parse(""), parse("-1"), parse("soon")], [None; 3]);
    }

    #[test]
    fn the_suggested_window_replaces_the_usual_time_within_bounds() {
        let mut plan = Plan::new(day(0)..day(90), 0.5, day(0));
        assert_eq!(plan.due(), day(60));
        for (window, due) in [
            (Some(day(10)..day(12)), day(11)),
            (None, day(11)),
            (Some(day(30)..day(20)), day(11)),
            (Some(day(100)..day(200)), day(75)),
        ] {
            plan.update(window, Duration::MAX, day(1));
            assert_eq!((plan.due(), plan.next_check), (due, day(2)));
        }
    }
}
