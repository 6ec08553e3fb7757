//! What can be wrong with a root hints file or a trust anchor file.

use odoh_wire::zone_text::ZoneTextError;

/// The reason why a root hints file or trust anchor file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RootFileError {
    /// A line is malformed, or holds a record that does not belong in the file.
    #[error(transparent)]
    Line(#[from] ZoneTextError),
    /// The hints file has no A or AAAA record.
    #[error("it holds no A or AAAA record of a root server")]
    NoAddress,
    /// The trust anchor file has no DS or DNSKEY record.
    #[error("it holds no DS or DNSKEY record")]
    NoAnchor,
    /// The trust anchor file has keys, but says of each that it is not to be trusted now. This is
    /// the last of them.
    #[error("it holds no key that is valid now: {0}")]
    NoValidAnchor(UntrustedKey),
}

/// A key that its own file does not vouch for at present.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: the key {reason}")]
pub struct UntrustedKey {
    pub(super) line: usize,
    /// The end of a sentence about the key.
    pub(super) reason: String,
}

pub(super) fn bad_line(line: usize, problem: impl Into<String>) -> RootFileError {
    ZoneTextError { line, problem: problem.into() }.into()
}
