//! Static bearer tokens, read from a file with one token on each line.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use http::HeaderValue;

/// Parses the text of a token file, which has one token on each line.
///
/// Blank lines and lines that start with `#` are skipped. A file without a token is an error.
pub fn read_tokens(text: &str) -> Result<Vec<&str>, String> {
    let mut tokens = Vec::new();
    for (number, line) in (1_usize..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if !line.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("line {number}: expected one token, in ASCII and without spaces"));
        }
        tokens.push(line);
    }
    if tokens.is_empty() { Err("expected at least one token".into()) } else { Ok(tokens) }
}

/// Builds an `Authorization` header value from the first token in the text of a token file.
pub fn bearer_header(text: &str) -> Result<HeaderValue, String> {
    let token = read_tokens(text)?.first().copied().unwrap_or_default();
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(|e| e.to_string())?;
    header.set_sensitive(true);
    Ok(header)
}

/// The tokens that a server accepts.
///
/// Digests are compared, so that the timing reveals neither a token's bytes nor its length.
pub(crate) struct Tokens(Vec<Digest>);

impl Tokens {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        Ok(Self(read_tokens(text)?.iter().map(|token| digest(&SHA256, token.as_bytes())).collect()))
    }

    pub(crate) fn contains(&self, token: &str) -> bool {
        let given = digest(&SHA256, token.as_bytes());
        let is_equal =
            |own: &&Digest| verify_slices_are_equal(own.as_ref(), given.as_ref()).is_ok();
        // `any` would stop at the first match, and the timing would show which token it was.
        self.0.iter().filter(is_equal).count() > 0
    }
}
