//! Sealing and opening the reply to one query (RFC 9230 §6.2).

use std::fmt;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::codec::put_vector;
use crate::message::{MessageType, header};
use crate::suite::Secret;
use crate::{OpenError, Padding, Plaintext, SealError, SealedReply, Suite};

/// What both ends know after a query, and derive the reply's key from.
pub(crate) struct ReplySecret {
    pub(crate) suite: Suite,
    pub(crate) exported: Secret,
    pub(crate) query: Plaintext,
}

impl ReplySecret {
    /// `Q_plain || len(resp_nonce) || resp_nonce`; a reply's header is its type, then the last two.
    fn salt(&self, header: &[u8]) -> Secret {
        Zeroizing::new([self.query.encoded(), &header[1..]].concat())
    }
}

impl fmt::Debug for ReplySecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplySecret").field("suite", &self.suite).finish_non_exhaustive()
    }
}

/// The target's means of answering one query, once.
#[derive(Debug)]
pub struct ReplySealer(pub(crate) ReplySecret);

impl ReplySealer {
    /// The longest DNS message that can be sealed under [`Padding::REPLY`]: the whole blocks that
    /// fit a 16-bit length beside two length fields and a 16-byte tag.
    pub const MAX_DNS_MESSAGE: usize = match Padding::REPLY {
        Padding::ToBlock(block) => ((u16::MAX - 20) / block * block) as usize,
        Padding::Exactly(zeros) => (u16::MAX - 20 - zeros) as usize,
    };

    /// Seals the reply under a fresh nonce, giving the response body.
    pub fn seal(self, reply: &Plaintext, rng: &mut impl CryptoRng) -> Result<Vec<u8>, SealError> {
        let algorithms = self.0.suite.algorithms();
        let mut nonce = vec![0; algorithms.reply_nonce_length()];
        rng.fill_bytes(&mut nonce);
        let mut message = header(MessageType::Reply, &nonce)?;
        let salt = self.0.salt(&message);
        let ciphertext =
            algorithms.seal_reply(&self.0.exported, &salt, &message, reply.encoded())?;
        put_vector(&mut message, &ciphertext)?;
        Ok(message)
    }
}

/// The client's means of opening the reply to one query, once.
///
/// ```compile_fail,E0382
/// fn twice(opener: odoh::ReplyOpener, reply: &odoh::SealedReply) {
///     let _ = (opener.open(reply), opener.open(reply));
/// }
/// ```
#[derive(Debug)]
pub struct ReplyOpener(pub(crate) ReplySecret);

impl ReplyOpener {
    /// Opens the reply and checks its padding.
    pub fn open(self, SealedReply(reply): &SealedReply<'_>) -> Result<Plaintext, OpenError> {
        let algorithms = self.0.suite.algorithms();
        if reply.key_id.len() != algorithms.reply_nonce_length() {
            return Err(OpenError::Undecryptable);
        }
        let salt = self.0.salt(reply.header);
        algorithms
            .open_reply(&self.0.exported, &salt, reply.header, reply.ciphertext)
            .and_then(Plaintext::decode)
    }
}
