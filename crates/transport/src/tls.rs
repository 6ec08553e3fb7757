//! TLS settings, from PEM text.

use std::sync::Arc;

use ::aws_lc_rs::digest::{SHA256, digest};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::Acceptor;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use rustls_platform_verifier::Verifier;
use tokio::io::{AsyncRead, AsyncReadExt};

pub(crate) const HTTP2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    #[error("expected one or more PEM certificates")]
    NoCertificate,
    #[error("expected an unencrypted PEM private key (PKCS#8, SEC1 or PKCS#1)")]
    NoKey,
    #[error("the key is not the one of the first certificate")]
    KeyMismatch,
    #[error(transparent)]
    Refused(#[from] rustls::Error),
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// One or more certificates.
#[derive(Clone, Debug)]
pub struct Certificates(Vec<CertificateDer<'static>>);

impl Certificates {
    pub fn from_pem(pem: &str) -> Result<Self, TlsError> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        let all = all.ok().filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate)?;
        // Only to parse them now, so that a bad one is blamed on its own file.
        all.iter().try_for_each(|certificate| RootCertStore::empty().add(certificate.clone()))?;
        Ok(Self(all))
    }
}

/// A server's certificate chain and key.
#[derive(Clone)]
pub struct ServerTls(pub(crate) Arc<ServerConfig>);

impl ServerTls {
    pub fn new(chain: Certificates, key_pem: &str) -> Result<Self, TlsError> {
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes()).map_err(|_| TlsError::NoKey)?;
        let identity =
            CertifiedKey::from_der(chain.0, key, &provider()).map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => TlsError::KeyMismatch,
                error => error.into(),
            })?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = vec![HTTP2.into(), HTTP1.into()];
        Ok(Self(Arc::new(config)))
    }
}

/// Whom a client believes: the system's roots, and any others that it is given.
#[derive(Clone)]
pub struct ClientTls(pub(crate) Arc<ClientConfig>);

impl ClientTls {
    pub fn new(extra_roots: Vec<Certificates>) -> Result<Self, TlsError> {
        let roots = extra_roots.into_iter().flat_map(|certificates| certificates.0);
        let verifier = Verifier::new_with_extra_roots(roots, provider())?;
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = vec![HTTP2.into(), HTTP1.into()];
        // A session ticket is a cookie: it would follow a client from one network to the next.
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }
}

/// Reads a TLS ClientHello, of at most `limit` bytes. Gives all the bytes read and the name in it.
pub async fn read_client_hello(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Option<(Vec<u8>, Option<String>)> {
    let (mut acceptor, mut bytes) = (Acceptor::default(), Vec::new());
    loop {
        let (start, room) = (bytes.len(), limit - bytes.len());
        stream.take(room as u64).read_buf(&mut bytes).await.ok().filter(|count| *count > 0)?;
        let mut fresh = &bytes[start..];
        while !fresh.is_empty() {
            acceptor.read_tls(&mut fresh).ok()?;
            if let Some(accepted) = acceptor.accept().ok()? {
                let name = accepted.client_hello().server_name().map(str::to_owned);
                return Some((bytes, name));
            }
        }
    }
}

/// The SHA-256 of a certificate's signed part, by which DNS stamps pin it.
pub(crate) fn pin_of(certificate: &[u8]) -> Option<[u8; 32]> {
    /// The lengths of a DER element's head and content.
    fn lengths(element: &[u8]) -> Option<(usize, usize)> {
        match *element {
            [_, short, ..] if short < 0x80 => Some((2, short.into())),
            [_, 0x81, length, ..] => Some((3, length.into())),
            [_, 0x82, high, low, ..] => Some((4, u16::from_be_bytes([high, low]).into())),
            _ => None,
        }
    }
    let inside = certificate.get(lengths(certificate)?.0..)?;
    let signed = lengths(inside).and_then(|(head, content)| inside.get(..head + content))?;
    digest(&SHA256, signed).as_ref().try_into().ok()
}
