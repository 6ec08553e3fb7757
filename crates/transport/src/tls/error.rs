//! The error type for certificates, keys and TLS configurations.

/// Why a certificate, a key or a TLS configuration could not be loaded or created.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The PEM text is malformed or holds no certificate.
    #[error("expected one or more PEM certificates")]
    NoCertificate,
    /// The PEM text holds no usable private key.
    #[error("expected an unencrypted PEM private key (PKCS#8, SEC1 or PKCS#1)")]
    NoKey,
    /// The private key does not belong to the first certificate of the chain.
    #[error("the key is not the one of the first certificate")]
    KeyMismatch,
    /// The system has no root certificates, and no others were given.
    #[error("this system has no trusted root certificates: install them, or name a CA file here")]
    NoRoots,
    /// `rustls` rejected a certificate, a key or the configuration.
    #[error(transparent)]
    Refused(#[from] rustls::Error),
    /// A key or a certificate could not be generated.
    #[error("cannot make a certificate: {0}")]
    Making(#[from] rcgen::Error),
}
