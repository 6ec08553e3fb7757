//! The supported HPKE cipher suites, and their names.

mod algorithms;
#[cfg(feature = "aws-lc")]
mod x25519;

use std::fmt;
use std::str::FromStr;

use hpke::aead::{AesGcm128, AesGcm256, ChaCha20Poly1305};
use hpke::kdf::{HkdfSha256, HkdfSha384, HkdfSha512};
#[cfg(not(feature = "aws-lc"))]
use hpke::kem::X25519HkdfSha256;
use hpke::kem::{DhP256HkdfSha256, DhP384HkdfSha384, DhP521HkdfSha512, MlKem768, XWing};

use algorithms::{Algorithms, Hpke};
pub(crate) use algorithms::{PrivateKey, Secret};
#[cfg(feature = "aws-lc")]
use x25519::X25519HkdfSha256;

/// An HPKE cipher suite (RFC 9180): a key encapsulation mechanism (KEM), a key derivation function
/// (KDF) and an authenticated cipher (AEAD).
///
/// Every ODoH implementation supports the default, [`Suite::X25519`]. The suite affects the size of
/// a sealed query, so a relay can recognise the clients that use a rare one.
///
/// # Examples
///
/// ```
/// use odoh::Suite;
///
/// let suite: Suite = "x-wing".parse()?;
/// assert_eq!(suite, Suite::X_WING);
/// assert_eq!(Suite::from_ids([0x0020, 0x0001, 0x0001]), Some(Suite::X25519));
/// # Ok::<(), odoh::UnknownSuite>(())
/// ```
#[derive(Clone, Copy)]
pub struct Suite {
    name: &'static str,
    algorithms: &'static dyn Algorithms,
}

/// Defines a constant for each supported suite. Only chosen combinations are supported, because
/// each one compiles its own copy of HPKE.
macro_rules! suites {
    ($($(#[$doc:meta])* $constant:ident = $name:literal: $kem:ty, $kdf:ty, $aead:ty;)*) => {
        impl Suite {
            $($(#[$doc])*
            pub const $constant: Self =
                Self { name: $name, algorithms: &Hpke::<$kem, $kdf, $aead>::NEW };)*

            /// Every supported suite, with the default first.
            pub const ALL: &[Self] = &[$(Self::$constant),*];
        }
    };
}

suites! {
    /// X25519, HKDF-SHA256 and AES-128-GCM: the default, which RFC 9230 §9 makes mandatory.
    X25519 = "x25519": X25519HkdfSha256, HkdfSha256, AesGcm128;
    /// X25519, HKDF-SHA256 and ChaCha20-Poly1305.
    X25519_CHACHA20 = "x25519-chacha20": X25519HkdfSha256, HkdfSha256, ChaCha20Poly1305;
    /// P-256, HKDF-SHA256 and AES-128-GCM.
    P256 = "p256": DhP256HkdfSha256, HkdfSha256, AesGcm128;
    /// P-384, HKDF-SHA384 and AES-256-GCM.
    P384 = "p384": DhP384HkdfSha384, HkdfSha384, AesGcm256;
    /// P-521, HKDF-SHA512 and AES-256-GCM.
    P521 = "p521": DhP521HkdfSha512, HkdfSha512, AesGcm256;
    /// ML-KEM-768, HKDF-SHA256 and AES-256-GCM: post-quantum.
    ML_KEM_768 = "ml-kem-768": MlKem768, HkdfSha256, AesGcm256;
    /// X-Wing, HKDF-SHA256 and AES-256-GCM: a post-quantum hybrid, which is secure as long as
    /// either ML-KEM-768 or X25519 is.
    X_WING = "x-wing": XWing, HkdfSha256, AesGcm256;
}

impl Suite {
    /// Returns the suite's short name, such as `x25519`, which `Display` writes and `FromStr`
    /// parses.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Returns the IDs of the KEM, the KDF and the AEAD in IANA's HPKE registries.
    pub fn ids(self) -> [u16; 3] {
        self.algorithms.ids()
    }

    /// Returns the suite with these [`ids`](Self::ids), or `None` if it is not supported.
    pub fn from_ids(ids: [u16; 3]) -> Option<Self> {
        Self::ALL.iter().copied().find(|suite| suite.ids() == ids)
    }

    pub(crate) fn algorithms(self) -> &'static dyn Algorithms {
        self.algorithms
    }
}

impl Default for Suite {
    fn default() -> Self {
        Self::X25519
    }
}

impl PartialEq for Suite {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Suite {}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The error for text that is not the [name](Suite::name) of a supported suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown suite, expected one of {:?}", Suite::ALL)]
pub struct UnknownSuite;

/// Parses a suite's [name](Suite::name), in any letter case.
impl FromStr for Suite {
    type Err = UnknownSuite;

    fn from_str(name: &str) -> Result<Self, UnknownSuite> {
        let named = |suite: &Self| suite.name.eq_ignore_ascii_case(name);
        Self::ALL.iter().copied().find(named).ok_or(UnknownSuite)
    }
}
