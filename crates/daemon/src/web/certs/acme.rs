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

use crate::sections::Outbound;
use crate::{ConfigError, ConfigFile, StateDir, StateError, StateFile};

/// The first and the longest pause after a failure. Growing fourfold, they stay within Let's
/// Encrypt's five failed validations an hour.
const RETRY: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(3_600));
/// The shortest and the longest sleep before the wall clock is looked at again.
const CLOCK_CHECK: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3_600));
/// At an even pace. Doubling, it would look for the last time after 32 s.
const POLLING: RetryPolicy = RetryPolicy::new()
    .initial_delay(Duration::from_secs(1))
    .backoff(1.0)
    .timeout(Duration::from_secs(90));
/// RFC 8555 §6.1 requires one.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("odoh/", env!("CARGO_PKG_VERSION")));

/// `[acme]`
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AcmeSection {
    domains: Vec<Host>,
    /// An e-mail address.
    contact: Option<String>,
    directory: Option<Url>,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct AcmeArgs {
    /// Get and renew a certificate for this host from Let's Encrypt, whose terms you thereby accept.
    /// Port 443 must be reachable from the internet. May be repeated
    #[arg(long, global = true, value_name = "HOST")]
    acme: Vec<Host>,
}

impl AcmeArgs {
    /// The file's section, with these hosts in place of its own if there are any.
    pub fn over(&self, section: Option<AcmeSection>) -> Option<AcmeSection> {
        match self.acme.is_empty() {
            true => section,
            false => {
                Some(AcmeSection { domains: self.acme.clone(), ..section.unwrap_or_default() })
            }
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    directory: String,
    /// As `instant-acme` writes its credentials.
    account: Option<serde_json::Value>,
    certificate: Option<Issued>,
}

#[derive(Serialize, Deserialize)]
struct Issued {
    domains: Vec<String>,
    chain: String,
    key: Zeroizing<String>,
}

impl StateFile for Saved {
    const NAME: &str = "acme.json";
    const VERSION: u32 = 1;
}

impl Issued {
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

    /// Presents the saved certificate if it fits, and gives the task that keeps it renewed.
    pub(crate) fn resume(
        self,
        state: StateDir,
        tls: ServerTls,
    ) -> Result<impl Future<Output = ()> + use<>, StateError> {
        let saved = state.load()?.filter(|saved: &Saved| saved.directory == self.directory);
        let mut saved = saved
            .unwrap_or_else(|| Saved { directory: self.directory.clone(), ..Saved::default() });
        let fitting = saved.certificate.as_ref().filter(|issued| issued.domains == self.domains);
        match fitting.and_then(|issued| issued.identity().ok()) {
            Some(identity) => tls.present(identity),
            // Without a place to keep them, each restart would use up one of the CA's few certificates.
            None => state.save(&saved)?,
        }
        Ok(async move {
            let mut pause = RETRY.0;
            loop {
                while let Some(left) = time_to_renewal(&tls) {
                    sleep(left.min(CLOCK_CHECK.1)).await;
                }
                let ordered = self.order(&mut saved, &tls).await;
                tls.end_challenges();
                state.save_or_warn(&saved);
                match ordered {
                    Ok(()) => {
                        tracing::info!("got a certificate for {}", self.domains.join(", "));
                        pause = RETRY.0;
                        // If it is due already, our clock is wrong, and ordering again will not help.
                        sleep(if time_to_renewal(&tls).is_some() {
                            CLOCK_CHECK.0
                        } else {
                            RETRY.1
                        })
                        .await;
                    }
                    Err(error) => {
                        tracing::error!(
                            "no certificate from {}, next try in {pause:?}: {error}",
                            self.directory
                        );
                        sleep(pause).await;
                        pause = (4 * pause).min(RETRY.1);
                    }
                }
            }
        })
    }

    async fn account(&self, saved: &mut Saved) -> Result<Account, OrderError> {
        let builder = Account::builder_with_http(Box::new(Http(self.client.clone())));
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

    async fn order(&self, saved: &mut Saved, tls: &ServerTls) -> Result<(), OrderError> {
        let names: Vec<_> = self.domains.iter().cloned().map(Identifier::Dns).collect();
        let ordered = self.account(saved).await?.new_order(&NewOrder::new(&names)).await;
        if let Err(instant_acme::Error::Api(problem)) = &ordered
            && problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist"))
        {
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
            let reason = why_not_validated(&mut order).await;
            let reason = reason.map_or_else(|| polled.map(|_| "it gave no reason".into()), Ok)?;
            return Err(OrderError::NotValidated(reason));
        }
        let key = order.finalize().await?.into();
        let issued = Issued {
            domains: self.domains.clone(),
            chain: order.poll_certificate(&POLLING).await?,
            key,
        };
        tls.present(issued.identity()?);
        saved.certificate = Some(issued);
        Ok(())
    }
}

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

/// A certificate is renewed after two thirds of its life. `None` if that is now.
fn time_to_renewal(tls: &ServerTls) -> Option<Duration> {
    let validity = tls.identity()?.chain().validity()?;
    let life = validity.end.duration_since(validity.start).ok()?;
    (validity.end - life / 3).duration_since(SystemTime::now()).ok()
}

/// Lets the ACME library use our client, with the operator's roots and pinned hosts.
struct Http(Arc<Client>);

impl HttpClient for Http {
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
    fn version_1_opens_whole_with_its_account_and_certificate() {
        let saved: super::Saved =
            odoh_testnet::opens_whole(include_str!("../../../tests/state-v1/acme.json"));
        assert!(
            serde_json::from_value::<instant_acme::AccountCredentials>(saved.account.unwrap())
                .is_ok()
        );
        assert!(saved.certificate.unwrap().identity().is_ok());
    }
}
