//! Resolves the names of time servers while this machine's clock is behind.
//!
//! A board without a battery clock starts in the past, finds every certificate not valid yet, and
//! so cannot look up the server that would set its clock. Those names alone get a second channel,
//! which accepts certificates and signatures that start in the future. It shares no connection with
//! the first, and saves no key or address.

use std::sync::{Arc, Once};
use std::time::Duration;

use odoh_dns_service::Lookup;
use odoh_resolver::{StubValidator, SystemClock};
use odoh_transport::tls::ClockSigns;
use odoh_wire::{ErrorCode, Name, TtlBounds};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::answer::Answered;
use super::channel::Channel;
use super::error::AttemptError;
use super::settings::ObliviousSettings;
use super::validation::Validation;

/// The TTL bounds of an answer whose start dates were not checked. It should leave all caches soon.
const TTL: TtlBounds = TtlBounds { min: 0, max: 10, max_negative: 0 };
/// The extended error of an answer whose start dates were not checked.
const WARNING: &str =
    "this machine's clock is behind, so start dates were not checked for this time server";
/// How often the second channel looks whether the clock has been set, and then ends.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct TimeServers {
    /// The second channel's settings.
    settings: ObliviousSettings,
    /// The zones that are not validated, which a reload may change.
    insecure_zones: Mutex<Vec<Name>>,
    signs: ClockSigns,
    lenient: Arc<Mutex<Option<Arc<Channel>>>>,
    warn_of_signatures: Once,
}

impl TimeServers {
    pub(super) fn new(mut settings: ObliviousSettings, signs: ClockSigns) -> Self {
        settings.storage = settings.storage.read_only();
        settings.reach.tls = settings.reach.tls.accepting_future_certificates();
        settings.dnssec.accept_future_signatures = true;
        Self {
            insecure_zones: settings.dnssec.insecure_zones.clone().into(),
            settings,
            signs,
            lenient: Arc::default(),
            warn_of_signatures: Once::new(),
        }
    }

    /// Ends the second channel, so that the next one has the current servers and `insecure_zones`.
    pub(super) fn reload(&self, insecure_zones: &[Name]) {
        *self.insecure_zones.lock() = insecure_zones.into();
        *self.lenient.lock() = None;
    }

    pub(super) fn contains(&self, name: &Name) -> bool {
        self.settings.time_servers.iter().any(|zone| name.is_within(zone))
    }

    /// Looks up a time server through `strict`, unless the clock stands in the way.
    pub(super) async fn ask(
        &self,
        lookup: &Lookup,
        strict: &Channel,
    ) -> Result<Answered, AttemptError> {
        let (status, _) = strict.driver().status();
        let once_behind = async {
            self.signs.until_behind().await;
            self.ask_leniently(lookup, strict).await
        };
        let outcome = tokio::select! {
            biased;
            outcome = strict.ask(lookup) => outcome,
            outcome = once_behind, if !status.has_working_path() => return outcome,
        };
        match outcome {
            Ok(answered) if strict.validates && is_signed_in_future(&answered) => {
                self.validate_leniently(lookup, strict).await
            }
            Err(_) if self.signs.lag().is_some() => self.ask_leniently(lookup, strict).await,
            outcome => outcome,
        }
    }

    /// Asks `strict` again, for when its certificates are old enough and only signatures are too
    /// new.
    async fn validate_leniently(
        &self,
        lookup: &Lookup,
        strict: &Channel,
    ) -> Result<Answered, AttemptError> {
        let driver = strict.driver().clone();
        let validation = Validation::new(
            self.validator(),
            driver,
            self.settings.special_use(),
            self.settings.ttl,
        );
        let answered = validation.resolve(lookup).await?;
        if answered.answer.rcode.is_answer() {
            self.warn_of_signatures.call_once(|| tracing::warn!("{WARNING}"));
        }
        Ok(marked_as_unproven(answered))
    }

    fn validator(&self) -> StubValidator {
        let mut settings = self.settings.clone();
        settings.dnssec.insecure_zones = self.insecure_zones.lock().clone();
        let without_state = |_| StubValidator::new(&settings.dnssec, Arc::new(SystemClock));
        settings.validator().unwrap_or_else(without_state)
    }

    async fn ask_leniently(
        &self,
        lookup: &Lookup,
        strict: &Channel,
    ) -> Result<Answered, AttemptError> {
        let channel = self.lenient_channel(strict).ok_or(AttemptError::NoPaths)?;
        channel.maintenance.fetch_missing_lists().await;
        channel.ask(lookup).await.map(marked_as_unproven)
    }

    /// Returns the second channel, and starts it if necessary. It ends once the clock is right.
    fn lenient_channel(&self, strict: &Channel) -> Option<Arc<Channel>> {
        let mut lenient = self.lenient.lock();
        if lenient.is_none() {
            let started = Channel::start(&self.settings, self.validator());
            *lenient = Some(started.inspect_err(|error| tracing::error!("{error}")).ok()?.into());
            let slot = self.lenient.clone();
            let signs = self.signs.clone();
            strict.tasks.spawn(async move {
                while signs.lag().is_some() {
                    sleep(CLOCK_CHECK_INTERVAL).await;
                }
                *slot.lock() = None;
            });
        }
        lenient.clone()
    }
}

fn is_signed_in_future(answered: &Answered) -> bool {
    answered
        .answer
        .error
        .as_ref()
        .is_some_and(|error| error.code == ErrorCode::SIGNATURE_NOT_YET_VALID)
}

fn marked_as_unproven(mut answered: Answered) -> Answered {
    let answer = &mut answered.answer;
    answer.authentic = false;
    answer.clamp_ttls(TTL);
    if answer.rcode.is_answer() {
        answer.error = Some(ErrorCode::OTHER.because(WARNING));
    }
    answered
}
