//! Gets and renews a certificate by ACME's TLS-ALPN-01 challenge (RFC 8555, RFC 8737).

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::HeaderValue;
use http::header::USER_AGENT;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType,
    HttpClient, Identifier, LetsEncrypt, NewAccount, NewOrder, OrderStatus, RetryPolicy,
};
use odoh_formats::Host;
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch};
use odoh_transport::tls::{Certificates, Identity, ServerTls, TlsError};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use zeroize::Zeroizing;

use crate::config::{ConfigError, ConfigFile};
use crate::fs::state::{StateDir, StateError, StateFile};
use crate::sections::Outbound;

/// The delay after the first failed order.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(15);
/// The factor by which the delay grows after each failure. Together with the first delay, it keeps
/// within Let's Encrypt's limit of five failed validations an hour.
const RETRY_BACKOFF: u32 = 4;
/// The longest delay between orders, which is the period of Let's Encrypt's limit.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3_600);
/// The pause after a successful order, so that the renewal loop can never spin.
const PAUSE_AFTER_ORDER: Duration = Duration::from_secs(1);
/// The longest sleep before the wall clock is read again. A sleep does not notice when the clock
/// is set or the machine is suspended.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(3_600);
/// Polls an order once a second. With the default doubling, the last poll would come after 32 s.
const POLLING: RetryPolicy = RetryPolicy::new()
    .initial_delay(Duration::from_secs(1))
    .backoff(1.0)
    .timeout(Duration::from_secs(90));
/// The `User-Agent` header, which RFC 8555 §6.1 requires.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("odoh/", env!("CARGO_PKG_VERSION")));

/// The `[acme]` section of a configuration, for a certificate that is renewed automatically.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AcmeSection {
    domains: Vec<Host>,
    /// An e-mail address.
    contact: Option<String>,
    directory: Option<Url>,
}

/// The `--acme` command-line option, a shortcut for an [`AcmeSection`].
#[derive(Clone, Debug, Default, clap::Args)]
pub struct AcmeArgs {
    /// Get and renew a certificate for this host from Let's Encrypt, whose terms you thereby accept.
    /// Port 443 must be reachable from the internet. May be repeated
    #[arg(long, global = true, value_name = "HOST")]
    acme: Vec<Host>,
}

impl AcmeArgs {
    /// Returns `section` with its domains replaced by the hosts of `--acme`, if any were given.
    pub fn apply_to(&self, section: Option<AcmeSection>) -> Option<AcmeSection> {
        if self.acme.is_empty() {
            return section;
        }
        Some(AcmeSection { domains: self.acme.clone(), ..section.unwrap_or_default() })
    }
}

/// The content of `acme.json`.
#[derive(Default, Serialize, Deserialize)]
struct AcmeState {
    /// The directory URL of the CA that the account and the certificate belong to.
    directory: String,
    /// The account's credentials, in the format of `instant-acme`.
    account: Option<serde_json::Value>,
    certificate: Option<IssuedCertificate>,
}

#[derive(Serialize, Deserialize)]
struct IssuedCertificate {
    domains: Vec<String>,
    chain: String,
    key: Zeroizing<String>,
}

impl StateFile for AcmeState {
    const NAME: &str = "acme.json";
    const VERSION: u32 = 1;
}

impl IssuedCertificate {
    fn identity(&self) -> Result<Identity, TlsError> {
        Identity::new(Certificates::from_pem(&self.chain)?, &self.key)
    }
}

#[derive(Debug, thiserror::Error)]
enum OrderError {
    #[error(transparent)]
    Acme(#[from] instant_acme::Error),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the saved account cannot be read")]
    Account(#[from] serde_json::Error),
    #[error("the CA offers no TLS-ALPN-01 challenge")]
    NoChallenge,
    #[error(
        "the CA could not validate the host ({0}). Its name must lead here, and port 443 must be open"
    )]
    NotValidated(String),
}

pub(crate) struct Acme {
    domains: Vec<String>,
    contact: Option<String>,
    directory: String,
    client: Arc<Client>,
}

impl Acme {
    pub(crate) fn new(
        file: &ConfigFile,
        section: AcmeSection,
        outbound: &Outbound,
    ) -> Result<Self, ConfigError> {
        if section.domains.is_empty()
            || section.domains.iter().any(|host| matches!(host, Host::Address(_)))
        {
            return Err(file.invalid("acme.domains", "expected one or more host names"));
        }
        Ok(Self {
            domains: section.domains.iter().map(Host::to_string).collect(),
            contact: section
                .contact
                .map(|address| format!("mailto:{}", address.trim().trim_start_matches("mailto:"))),
            directory: section
                .directory
                .map_or(LetsEncrypt::Production.url().into(), |url| url.to_string()),
            client: outbound.client(file)?.into(),
        })
    }

    pub(crate) fn first_domain(&self) -> Option<Host> {
        self.domains.first()?.parse().ok()
    }

    /// Presents the saved certificate if it is from this CA and for these domains. Returns the task
    /// that orders and renews certificates.
    pub(crate) fn resume(
        self,
        state: StateDir,
        tls: ServerTls,
    ) -> Result<impl Future<Output = ()> + use<>, StateError> {
        let saved = state.load()?.filter(|saved: &AcmeState| saved.directory == self.directory);
        let saved = saved.unwrap_or_else(|| AcmeState {
            directory: self.directory.clone(),
            ..AcmeState::default()
        });
        let matching = saved.certificate.as_ref().filter(|issued| issued.domains == self.domains);
        match matching.and_then(|issued| issued.identity().ok()) {
            Some(identity) => tls.present(identity),
            // Check that saving works before ordering. Otherwise each restart would order another
            // certificate, and soon reach the CA's rate limit.
            None => state.save(&saved)?,
        }
        Ok(self.keep_renewed(saved, state, tls))
    }

    async fn keep_renewed(self, mut saved: AcmeState, state: StateDir, tls: ServerTls) {
        let mut retry_delay = FIRST_RETRY_DELAY;
        loop {
            while let Some(left) = time_to_renewal(&tls) {
                sleep(left.min(CLOCK_CHECK_INTERVAL)).await;
            }
            let ordered = self.order(&mut saved, &tls).await;
            tls.end_challenges();
            // Even a failed order may have created an account.
            state.save_or_warn(&saved);
            match ordered {
                Ok(()) => {
                    tracing::info!("got a certificate for {}", self.domains.join(", "));
                    retry_delay = FIRST_RETRY_DELAY;
                    // If the new certificate is due already, our clock is wrong, and ordering
                    // again at once will not help.
                    let is_due = time_to_renewal(&tls).is_none();
                    sleep(if is_due { MAX_RETRY_DELAY } else { PAUSE_AFTER_ORDER }).await;
                }
                Err(error) => {
                    tracing::error!(
                        "no certificate from {}, next try in {retry_delay:?}: {error}",
                        self.directory
                    );
                    sleep(retry_delay).await;
                    retry_delay = (RETRY_BACKOFF * retry_delay).min(MAX_RETRY_DELAY);
                }
            }
        }
    }

    /// Returns the saved account, or registers a new one and puts it into `saved`.
    async fn account(&self, saved: &mut AcmeState) -> Result<Account, OrderError> {
        let builder = Account::builder_with_http(Box::new(HttpAdapter(self.client.clone())));
        if let Some(account) = &saved.account {
            let credentials: AccountCredentials = serde_json::from_str(&account.to_string())?;
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.contact.as_deref();
        let new = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        saved.account = Some(serde_json::to_value(credentials)?);
        Ok(account)
    }

    /// Orders a certificate, presents it, and puts it into `saved`.
    async fn order(&self, saved: &mut AcmeState, tls: &ServerTls) -> Result<(), OrderError> {
        let names: Vec<_> = self.domains.iter().cloned().map(Identifier::Dns).collect();
        let ordered = self.account(saved).await?.new_order(&NewOrder::new(&names)).await;
        if let Err(instant_acme::Error::Api(problem)) = &ordered
            && problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist"))
        {
            // The CA has forgotten the account, so the next attempt registers a new one.
            saved.account = None;
        }
        let mut order = ordered?;
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status == AuthorizationStatus::Pending {
                let mut challenge = authorization
                    .challenge(ChallengeType::TlsAlpn01)
                    .ok_or(OrderError::NoChallenge)?;
                tls.answer_challenge(
                    &challenge.identifier().to_string(),
                    challenge.key_authorization().digest().as_ref(),
                )?;
                challenge.set_ready().await?;
            }
        }
        let polled = order.poll_ready(&POLLING).await;
        if !matches!(polled, Ok(OrderStatus::Ready)) {
            let reason = match why_not_validated(&mut order).await {
                Some(reason) => reason,
                None => polled.map(|_| "it gave no reason".into())?,
            };
            return Err(OrderError::NotValidated(reason));
        }
        let key = order.finalize().await?.into();
        let issued = IssuedCertificate {
            domains: self.domains.clone(),
            chain: order.poll_certificate(&POLLING).await?,
            key,
        };
        tls.present(issued.identity()?);
        saved.certificate = Some(issued);
        Ok(())
    }
}

/// Returns the CA's explanation for the first challenge that failed.
async fn why_not_validated(order: &mut instant_acme::Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let challenges = &authorization.refresh().await.ok()?.challenges;
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Some(problem.to_string());
        }
    }
}

/// Returns the time until two thirds of the certificate's lifetime have passed, or `None` if a
/// certificate should be ordered now.
fn time_to_renewal(tls: &ServerTls) -> Option<Duration> {
    let validity = tls.identity()?.chain().validity()?;
    let life = validity.end.duration_since(validity.start).ok()?;
    (validity.end - life / 3).duration_since(SystemTime::now()).ok()
}

/// Lets the ACME library use our client, with the operator's roots and pinned hosts.
struct HttpAdapter(Arc<Client>);

impl HttpClient for HttpAdapter {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        fn other(error: impl std::error::Error + Send + Sync + 'static) -> instant_acme::Error {
            instant_acme::Error::Other(Box::new(error))
        }
        let client = self.0.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let body = body.collect().await.map_err(other)?.to_bytes();
            let mut fetch =
                Fetch::new(head.method, head.uri.to_string().parse().map_err(other)?, body);
            fetch.headers = head.headers;
            fetch.headers.insert(USER_AGENT, AGENT);
            Ok(client.fetch(&fetch).await.map_err(other)?.map(Full::new).into())
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_1_file_loads_with_its_account_and_certificate() {
        let saved: super::AcmeState =
            odoh_testnet::opens_whole(include_str!("../../../tests/state-v1/acme.json"));
        assert!(
            serde_json::from_value::<instant_acme::AccountCredentials>(saved.account.unwrap())
                .is_ok()
        );
        assert!(saved.certificate.unwrap().identity().is_ok());
    }
}
