//! Static bearer tokens.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use http::HeaderValue;

/// The tokens of a file that has one on each line. There is at least one.
pub fn read_tokens(text: &str) -> Result<Vec<&str>, String> {
    let lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let token = |(number, line): (usize, _)| match str::bytes(line).all(|b| b.is_ascii_graphic()) {
        true => Ok(line),
        false => Err(format!("line {number}: expected one token, in ASCII and without spaces")),
    };
    let tokens: Vec<_> = lines.map(token).collect::<Result<_, _>>()?;
    if tokens.is_empty() { Err("expected at least one token".into()) } else { Ok(tokens) }
}

/// The `Authorization` header for the first token of such a file.
pub fn bearer_header(text: &str) -> Result<HeaderValue, String> {
    let token = read_tokens(text)?.first().copied().unwrap_or_default();
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(|e| e.to_string())?;
    header.set_sensitive(true);
    Ok(header)
}

/// Digests, so that the comparison gives away neither a token's bytes nor its length.
pub(crate) struct Tokens(Vec<Digest>);

impl Tokens {
    pub(crate) fn read(text: &str) -> Result<Self, String> {
        Ok(Self(read_tokens(text)?.iter().map(|token| digest(&SHA256, token.as_bytes())).collect()))
    }

    pub(crate) fn has(&self, token: &str) -> bool {
        let given = digest(&SHA256, token.as_bytes());
        self.0
            .iter()
            .filter(|own| verify_slices_are_equal(own.as_ref(), given.as_ref()).is_ok())
            .count()
            > 0
    }
}
