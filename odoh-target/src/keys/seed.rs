//! The secret from which replicas derive the same keys.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use aws_lc_rs::hmac::{self, HMAC_SHA256};
use data_encoding::HEXLOWER;
use odoh_formats::text;
use rand::Rng;
use zeroize::Zeroizing;

/// The shortest seed. Its 256 bits match the strength of the strongest suite.
const MIN_BYTES: usize = 32;

/// The content of `keys.seed_file`.
#[derive(PartialEq)]
pub(crate) struct Seed {
    pub(super) path: PathBuf,
    pub(super) secret: Zeroizing<Vec<u8>>,
}

impl Seed {
    /// Reads the seed at `path`. An error message starts with that path.
    pub(super) fn read(path: PathBuf) -> Result<Self, String> {
        let problem = |problem: &dyn std::fmt::Display| format!("{}: {problem}", path.display());
        let secret = secret_in(odoh_daemon::read_small(&path).map_err(|error| problem(&error))?);
        if secret.len() < MIN_BYTES {
            return Err(problem(&format_args!(
                "expected at least {MIN_BYTES} secret bytes, as `odoh-target keys make-seed FILE` writes"
            )));
        }
        Ok(Self { path, secret })
    }

    /// Derives the secret of the shared cache, which reveals nothing about the keys for queries.
    pub(super) fn cache_secret(&self) -> hmac::Key {
        let label = hmac::Key::new(HMAC_SHA256, b"odoh shared cache");
        hmac::Key::new(HMAC_SHA256, hmac::sign(&label, &self.secret).as_ref())
    }

    /// Writes a new random seed that only its owner can read. Fails if the file exists.
    pub(crate) fn create(path: &Path) -> io::Result<()> {
        let mut secret = Zeroizing::new([0; MIN_BYTES]);
        rand::rng().fill_bytes(secret.as_mut());
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.write(true).create_new(true).open(path)?;
        writeln!(file, "{}", *Zeroizing::new(HEXLOWER.encode(secret.as_ref())))?;
        file.sync_all()
    }
}

/// Extracts the secret from a seed file. ASCII text is normalised, so that the keys stay the same
/// when an editor or a secret store changes its encoding or line ends. Other content is used as it
/// is.
fn secret_in(file: Zeroizing<Vec<u8>>) -> Zeroizing<Vec<u8>> {
    let text = Zeroizing::new(text::decode(&file));
    let is_text = text.bytes().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    if is_text { text.trim().as_bytes().to_vec().into() } else { file }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_the_same_however_it_is_saved_and_other_bytes_are_kept() {
        let secret = |bytes: &[u8]| secret_in(bytes.to_vec().into()).to_vec();
        for saved in [&b"abc"[..], b"abc\n", b"\xef\xbb\xbfabc \r\n", b"\xff\xfea\0b\0c\0"] {
            assert_eq!(secret(saved), b"abc");
        }
        assert_eq!(secret(b" \x80\x01\r\n"), b" \x80\x01\r\n");
    }
}
