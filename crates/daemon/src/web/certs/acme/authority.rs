//! The steps of an order at a certificate authority (CA).

use std::ops::Range;
use std::time::{Duration, SystemTime};

use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use odoh_transport::tls::{Identity, ServerTls, TlsError};

use super::http::HttpAdapter;

/// Polls an order once a second. With the default doubling, the last poll would come after 32 s.
pub(super) const POLLING: RetryPolicy = RetryPolicy::new()
    .initial_delay(Duration::from_secs(1))
    .backoff(1.0)
    .timeout(Duration::from_secs(90));

/// Why an order has failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum OrderError {
    #[error(transparent)]
    Acme(#[from] Error),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the saved account cannot be read")]
    Account(#[from] serde_json::Error),
    #[error("the CA offers no TLS-ALPN-01 challenge")]
    NoChallenge,
    #[error("the CA has no profile named {wanted:?}. It offers {offered:?}")]
    NoProfile { wanted: String, offered: Vec<String> },
    #[error(
        "the CA could not validate the host ({0}). Its name must lead here, and port 443 must be open"
    )]
    NotValidated(String),
}

impl OrderError {
    /// Returns whether the same request may succeed later, as after an outage or a rate limit.
    pub(super) fn is_transient(&self) -> bool {
        match self {
            Self::Acme(Error::Api(problem)) => matches!(problem.status, Some(429 | 500..)),
            Self::Acme(Error::Str(_)) => false,
            Self::Acme(_) => true,
            _ => false,
        }
    }

    /// Returns whether the CA is down, so that an order for other hosts would fail too.
    pub(super) fn is_outage(&self) -> bool {
        let is_rate_limit =
            matches!(self, Self::Acme(Error::Api(problem)) if problem.status == Some(429));
        self.is_transient() && !is_rate_limit
    }

    pub(super) fn is_unknown_account(&self) -> bool {
        let Self::Acme(Error::Api(problem)) = self else { return false };
        problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist"))
    }
}

/// A CA, and what this server asks of it.
#[derive(Clone)]
pub(super) struct Authority {
    pub(super) directory: String,
    pub(super) contact: Option<String>,
    pub(super) profile: Option<String>,
    pub(super) http: HttpAdapter,
}

impl Authority {
    /// Returns the account that is in `saved`, or registers a new one and puts it there.
    pub(super) async fn account(
        &self,
        saved: &mut Option<serde_json::Value>,
    ) -> Result<Account, OrderError> {
        let builder = Account::builder_with_http(Box::new(self.http.clone()));
        if let Some(account) = saved {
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
        *saved = Some(serde_json::to_value(credentials)?);
        Ok(account)
    }

    /// Places an order. Naming the certificate that it `replaces` exempts it from rate limits.
    pub(super) async fn place_order(
        &self,
        account: &Account,
        domains: &[String],
        replaces: Option<&Identity>,
    ) -> Result<Order, OrderError> {
        let identify = |host: &String| match host.parse() {
            Ok(address) => Identifier::Ip(address),
            Err(_) => Identifier::Dns(host.clone()),
        };
        let identifiers: Vec<_> = domains.iter().map(identify).collect();
        let offered: Vec<String> = account.profiles().map(|profile| profile.name.into()).collect();
        if let Some(wanted) = self.profile.as_ref().filter(|wanted| !offered.contains(wanted)) {
            return Err(OrderError::NoProfile { wanted: wanted.clone(), offered });
        }
        let new_order = || match &self.profile {
            Some(profile) => NewOrder::new(&identifiers).profile(profile),
            None => NewOrder::new(&identifiers),
        };
        if let Some(old) = replaces.and_then(identifier_of) {
            // A CA may not support that, or may hold that the certificate is replaced already.
            match account.new_order(&new_order().replaces(old)).await.map_err(OrderError::from) {
                Err(OrderError::Acme(Error::Unsupported(_))) => {}
                Err(error) if !error.is_transient() => {}
                outcome => return outcome,
            }
        }
        Ok(account.new_order(&new_order()).await?)
    }
}

/// Answers an order's challenges through `tls`, and waits until the CA has validated every host.
pub(super) async fn validate(order: &mut Order, tls: &ServerTls) -> Result<(), OrderError> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(ChallengeType::TlsAlpn01).ok_or(OrderError::NoChallenge)?;
            let digest = challenge.key_authorization().digest().as_ref().to_vec();
            tls.answer_challenge(&challenge.identifier().to_string(), &digest)?;
            challenge.set_ready().await?;
        }
    }
    let polled = order.poll_ready(&POLLING).await.map_err(OrderError::from);
    match polled {
        Ok(OrderStatus::Ready) => Ok(()),
        Err(error) if error.is_transient() => Err(error),
        _ => Err(OrderError::NotValidated(match why_not_validated(order).await {
            Some(reason) => reason,
            None => polled.map(|_| "it gave no reason".into())?,
        })),
    }
}

/// Returns the CA's explanation for the first challenge that failed.
async fn why_not_validated(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let state = authorization.refresh().await.ok()?;
        let problem = state.challenges.iter().find_map(|challenge| challenge.error.as_ref());
        if let Some(problem) = problem {
            return Some(format!("{}: {problem}", state.identifier()));
        }
    }
}

/// Returns the period in which the CA suggests to renew a certificate, and how soon to ask again.
pub(super) async fn suggested_window(
    account: &Account,
    certificate: &Identity,
) -> Result<(Range<SystemTime>, Duration), OrderError> {
    let id = identifier_of(certificate).ok_or(Error::Str("the certificate names no issuer key"))?;
    let (info, wait) = account.renewal_info(&id).await?;
    let window = info.suggested_window;
    Ok((window.start.into()..window.end.into(), wait))
}

fn identifier_of(certificate: &Identity) -> Option<CertificateIdentifier<'static>> {
    let (issuer_key, serial) = certificate.chain().issuer_key_and_serial()?;
    Some(CertificateIdentifier::new(issuer_key.into(), serial.into()))
}
