//! The task that keeps a server's certificate renewed.

use std::num::NonZeroU32;
use std::time::{Duration, Instant, SystemTime};

use instant_acme::{Account, Error, Order, OrderStatus};
use odoh_transport::rate::{Bucket, Rate};
use odoh_transport::tls::{CertificateRequest, Identity, ServerTls};
use tokio::time::sleep;

use super::authority::{Authority, OrderError, POLLING, suggested_window, validate};
use super::schedule::{DEFAULT_WINDOW_CHECK, MAX_RETRY_AFTER, Plan, retry_delay, usual_renewal};
use super::state::{AcmeState, FinalizedOrder, IssuedCertificate, OrderState};
use crate::fs::state::{StateDir, StateError, StateFile};
use crate::web::certs::validity::{unix_seconds, validity_of};

/// The pause after a successful order, so that the loop can never spin.
const PAUSE_AFTER_ORDER: Duration = Duration::from_secs(1);
/// The pause after getting a certificate that is due already, which means that our clock is wrong.
const PAUSE_WITH_WRONG_CLOCK: Duration = Duration::from_secs(86_400);
/// The longest sleep before the wall clock is read again. A sleep does not notice when the clock
/// is set or the machine is suspended.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(3_600);
/// How often the CA can have a certificate renewed before its usual time. A CA that always says
/// "now" would otherwise keep us ordering.
const EARLY_RENEWALS: Rate =
    Rate { burst: NonZeroU32::new(2).expect("not zero"), every: Duration::from_secs(86_400) };
/// The most characters of a CA's explanation that are logged.
const MAX_PROBLEM_CHARS: usize = 1_000;

/// One server's certificate, and all that it takes to replace it.
pub(super) struct Renewal {
    authority: Authority,
    domains: Vec<String>,
    folder: StateDir,
    saved: AcmeState,
    order: OrderState,
    tls: ServerTls,
}

impl Renewal {
    /// Reads the saved state, and presents its certificate. Even one for other hosts or from
    /// another CA is served until it is replaced, as clients may depend on it.
    pub(super) fn load(
        authority: Authority,
        domains: Vec<String>,
        folder: StateDir,
        tls: ServerTls,
    ) -> Result<Self, StateError> {
        let directory = authority.directory.clone();
        let mut saved: AcmeState = folder.load()?.unwrap_or_default();
        saved.switch_to(&directory);
        if let Some(Ok(identity)) = saved.certificate.as_ref().map(IssuedCertificate::identity) {
            tls.present(identity);
        }
        let is_current =
            |order: &OrderState| order.directory == directory && order.domains == domains;
        let order = folder.load()?.filter(is_current);
        let order = order.unwrap_or_else(|| OrderState {
            directory,
            domains: domains.clone(),
            ..Default::default()
        });
        let renewal = Self { authority, domains, folder, saved, order, tls };
        // Check that saving works before ordering. Otherwise each restart would order another
        // certificate, and soon reach the CA's rate limit.
        if renewal.certificate_as_configured().is_none() {
            renewal.folder.save(&renewal.saved)?;
        }
        Ok(renewal)
    }

    /// Orders a certificate whenever one is due. This never returns.
    pub(super) async fn run(mut self) {
        let early_renewals = Bucket::new(EARLY_RENEWALS);
        loop {
            self.wait_until_due(&early_renewals).await;
            let mut failures = 0;
            self.wait_as_the_ca_has_asked().await;
            while let Err(error) = self.obtain(self.domains.clone()).await {
                failures += 1;
                let delay = self.note_failure(&error, failures);
                if error.is_outage() { sleep(delay).await } else { self.pause(delay).await }
            }
            sleep(if self.is_due() { PAUSE_WITH_WRONG_CLOCK } else { PAUSE_AFTER_ORDER }).await;
        }
    }

    /// Returns the certificate in use, if it is from the configured CA and for the configured
    /// hosts.
    fn certificate_as_configured(&self) -> Option<Identity> {
        self.saved.certificate.as_ref().filter(|issued| issued.domains == self.domains)?;
        self.tls.identity()
    }

    /// Returns whether the certificate in use has reached its usual time of renewal.
    fn is_due(&self) -> bool {
        validity_of(&self.tls).is_none_or(|validity| usual_renewal(&validity) <= SystemTime::now())
    }

    async fn wait_until_due(&mut self, early_renewals: &Bucket) {
        let Some(certificate) = self.certificate_as_configured() else { return };
        let Some(validity) = certificate.chain().validity() else { return };
        let mut plan = Plan::new(validity, rand::random(), SystemTime::now());
        loop {
            if plan.next_check <= SystemTime::now() {
                self.ask_for_window(&certificate, &mut plan).await;
            }
            let now = SystemTime::now();
            let due = match plan.due() {
                due if due > now => due,
                _ if plan.usual() <= now || early_renewals.take() => return,
                _ => plan.usual(),
            };
            let left = due.min(plan.next_check).duration_since(now).unwrap_or_default();
            sleep(left.min(CLOCK_CHECK_INTERVAL)).await;
        }
    }

    /// Updates `plan` with the CA's suggestion, if it makes one (RFC 9773).
    async fn ask_for_window(&mut self, certificate: &Identity, plan: &mut Plan) {
        let had_account = self.saved.account.is_some();
        let asking = async {
            let account = self.authority.account(&mut self.saved.account).await?;
            suggested_window(&account, certificate).await
        };
        let outcome = asking.await;
        // A CA limits new accounts, so a restart must not register another.
        if !had_account && self.saved.account.is_some() {
            self.folder.save_or_warn(&self.saved);
        }
        let asked_wait = self.authority.http.take_retry_after();
        match outcome {
            Ok((window, wait)) => plan.update(Some(window), wait, SystemTime::now()),
            Err(error) => {
                tracing::debug!("the CA suggests no time of renewal: {}", one_line(&error));
                plan.update(None, asked_wait.unwrap_or(DEFAULT_WINDOW_CHECK), SystemTime::now());
            }
        }
    }

    /// Waits out a `Retry-After` from before the latest start.
    async fn wait_as_the_ca_has_asked(&mut self) {
        let now = unix_seconds(SystemTime::now());
        let seconds = self.order.retry_after.map_or(0, |until| until.saturating_sub(now));
        let wait = Duration::from_secs(seconds).min(MAX_RETRY_AFTER);
        if !wait.is_zero() {
            tracing::warn!("as the CA has asked, no certificate is ordered for {wait:?}");
            self.pause(wait).await;
        }
    }

    /// Logs and saves a failure, and returns the time until the next try.
    fn note_failure(&mut self, error: &OrderError, failures: u32) -> Duration {
        let now = SystemTime::now();
        let asked_wait = match error {
            OrderError::Acme(Error::Timeout(Some(next_poll))) => {
                Some(next_poll.saturating_duration_since(Instant::now()))
            }
            _ => self.authority.http.take_retry_after(),
        };
        self.order.retry_after = asked_wait.map(|wait| unix_seconds(now + wait));
        self.folder.save_or_warn(&self.order);
        let time_left =
            validity_of(&self.tls).and_then(|period| period.end.duration_since(now).ok());
        let delay = retry_delay(failures, time_left).max(asked_wait.unwrap_or_default());
        tracing::error!(
            "no certificate from {}, next try in {} s: {}",
            self.authority.directory,
            delay.as_secs(),
            one_line(error)
        );
        delay
    }

    /// Waits until the configured hosts may be ordered again.
    ///
    /// An added host that the CA refuses must not let the others expire. So if the certificate in
    /// use falls due meanwhile, it is renewed for the hosts that it has.
    async fn pause(&mut self, delay: Duration) {
        let until = SystemTime::now() + delay;
        let left_until =
            |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
        while let Some(kept) = self.hosts_without_the_added()
            && let Some(validity) = validity_of(&self.tls)
            && usual_renewal(&validity) < until
        {
            sleep(left_until(usual_renewal(&validity))).await;
            if let Err(error) = self.obtain(kept).await {
                tracing::error!(
                    "the certificate in use is not renewed either: {}",
                    one_line(&error)
                );
                break;
            }
            // With a wrong clock, each new certificate is due at once.
            if self.is_due() {
                break;
            }
        }
        sleep(left_until(until).min(delay)).await;
    }

    /// Returns the configured hosts that the certificate in use has, if those are some but not all.
    fn hosts_without_the_added(&self) -> Option<Vec<String>> {
        let issued = self.saved.certificate.as_ref()?;
        let kept = issued.domains.iter().filter(|host| self.domains.contains(host));
        Some(kept.cloned().collect::<Vec<_>>())
            .filter(|kept| (1..self.domains.len()).contains(&kept.len()))
    }

    /// Gets a certificate for `domains`, presents it and saves it.
    async fn obtain(&mut self, domains: Vec<String>) -> Result<(), OrderError> {
        let is_for_all = domains == self.domains;
        let outcome = self.resume_or_order(domains).await;
        self.tls.end_challenges();
        if let Err(error) = &outcome {
            if error.is_unknown_account() {
                // The next attempt registers a new account.
                self.saved.account = None;
            }
            if !error.is_transient() {
                self.order.finalized = None;
            }
        }
        // Even a failed order may have created an account.
        self.folder.save_or_warn(&self.saved);
        if outcome.is_ok() && is_for_all {
            self.order.retry_after = None;
            self.order.finalized = None;
            // The file holds a copy of the key. If it stays, the next order finds that it is used.
            let _ = self.folder.remove(OrderState::NAME);
        }
        outcome
    }

    async fn resume_or_order(&mut self, domains: Vec<String>) -> Result<(), OrderError> {
        let account = self.authority.account(&mut self.saved.account).await?;
        if let Some((order, finalized)) = self.finalized_order(&account).await? {
            let is_wanted = finalized.domains == domains;
            self.collect(order, finalized).await?;
            if is_wanted {
                return Ok(());
            }
        }
        let is_from_this_ca =
            self.saved.certificate.as_ref().is_some_and(|old| !old.domains.is_empty());
        let replaces = self.tls.identity().filter(|_| is_from_this_ca);
        let mut order = self.authority.place_order(&account, &domains, replaces.as_ref()).await?;
        validate(&mut order, &self.tls).await?;

        let request = CertificateRequest::new(&domains)?;
        let finalized =
            FinalizedOrder { url: order.url().into(), domains, key: request.key_pem.into() };
        // From here on the CA may issue the certificate, which counts against its limits. So the
        // account and the key must survive a failure or a restart.
        self.order.finalized = Some(finalized.clone());
        self.folder.save_or_warn(&self.saved);
        self.folder.save_or_warn(&self.order);
        order.finalize_csr(&request.der).await?;
        self.collect(order, finalized).await
    }

    /// Returns the order that was finalized earlier, if its certificate is still to be collected.
    async fn finalized_order(
        &self,
        account: &Account,
    ) -> Result<Option<(Order, FinalizedOrder)>, OrderError> {
        let is_collected = |order: &FinalizedOrder| {
            self.saved.certificate.as_ref().is_some_and(|issued| issued.key == order.key)
        };
        let finalized = self.order.finalized.clone().filter(|order| !is_collected(order));
        let Some(finalized) = finalized else { return Ok(None) };
        let mut order = match account.order(finalized.url.clone()).await.map_err(OrderError::from) {
            Ok(order) => order,
            Err(error) if error.is_transient() => return Err(error),
            Err(_) => return Ok(None),
        };
        let has_reached_ca =
            matches!(order.state().status, OrderStatus::Processing | OrderStatus::Valid);
        Ok(has_reached_ca.then_some((order, finalized)))
    }

    /// Waits for the certificate of a finalized order, and presents it.
    async fn collect(
        &mut self,
        mut order: Order,
        finalized: FinalizedOrder,
    ) -> Result<(), OrderError> {
        let chain = order.poll_certificate(&POLLING).await?;
        let issued = IssuedCertificate { domains: finalized.domains, chain, key: finalized.key };
        self.tls.present(issued.identity()?);
        tracing::info!("got a certificate for {}", issued.domains.join(", "));
        self.saved.certificate = Some(issued);
        Ok(())
    }
}

/// Returns an error's text as one bounded line, as the CA has written some of it.
fn one_line(error: &OrderError) -> String {
    let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
    error.to_string().chars().take(MAX_PROBLEM_CHARS).map(printable).collect()
}
