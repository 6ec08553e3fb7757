//! Sealing and opening the reply to one query (RFC 9230 §6.2).

use std::fmt;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::codec::put_vector;
use crate::message::{MessageType, header};
use crate::plaintext::FRAMING_SIZE;
use crate::suite::Secret;
use crate::{OpenError, Padding, Plaintext, SealError, SealedReply, Suite};

/// The size of the authentication tag, which is the same for every supported AEAD.
const TAG_SIZE: usize = 16;

/// The state that client and target share after a query, from which both derive the reply's key.
pub(crate) struct ReplySecret {
    pub(crate) suite: Suite,
    /// The secret exported from the query's HPKE context.
    pub(crate) exported: Secret,
    pub(crate) query: Plaintext,
}

impl ReplySecret {
    /// Returns the salt `Q_plain || len(resp_nonce) || resp_nonce`. The last two parts are the
    /// reply's header without its type byte.
    fn salt(&self, header: &[u8]) -> Secret {
        Zeroizing::new([self.query.encoded(), &header[1..]].concat())
    }
}

impl fmt::Debug for ReplySecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplySecret").field("suite", &self.suite).finish_non_exhaustive()
    }
}

/// The target's secret for encrypting the reply to one query.
///
/// [`KeyPair::open`](crate::KeyPair::open) returns a sealer with each query. Sealing consumes it,
/// so a query gets at most one reply.
#[derive(Debug)]
pub struct ReplySealer(pub(crate) ReplySecret);

impl ReplySealer {
    /// The length of the longest DNS message that can be sealed with [`Padding::REPLY`].
    ///
    /// This is a little less than DNS's own limit of 65,535 bytes, because the padding, two length
    /// fields and the authentication tag must fit within that size too.
    pub const MAX_DNS_MESSAGE: usize = {
        let room = u16::MAX as usize - FRAMING_SIZE - TAG_SIZE;
        match Padding::REPLY {
            Padding::ToBlock(block) => room - room % block as usize,
            Padding::Exactly(zeros) => room - zeros as usize,
        }
    };

    /// Encrypts the reply with a new nonce from `rng`, and returns the body of the HTTP response.
    ///
    /// Seal DNS failures such as SERVFAIL like any other reply, and send them with HTTP status 200,
    /// so that the relay cannot see them.
    ///
    /// # Errors
    ///
    /// Returns [`SealError::TooLarge`] if the encrypted reply would exceed 65,535 bytes. See
    /// [`MAX_DNS_MESSAGE`](Self::MAX_DNS_MESSAGE).
    pub fn seal(self, reply: &Plaintext, rng: &mut impl CryptoRng) -> Result<Vec<u8>, SealError> {
        let Self(secret) = self;
        let algorithms = secret.suite.algorithms();
        let mut nonce = vec![0; algorithms.reply_nonce_length()];
        rng.fill_bytes(&mut nonce);
        let mut message = header(MessageType::Reply, &nonce)?;
        let salt = secret.salt(&message);
        let ciphertext =
            algorithms.seal_reply(&secret.exported, &salt, &message, reply.encoded())?;
        put_vector(&mut message, &ciphertext)?;
        Ok(message)
    }
}

/// The client's secret for decrypting the reply to one query.
///
/// [`Config::seal`](crate::Config::seal) returns an opener with each query. Opening consumes it, so
/// using it twice does not compile:
///
/// ```compile_fail,E0382
/// fn twice(opener: odoh::ReplyOpener, reply: &odoh::SealedReply) {
///     let _ = (opener.open(reply), opener.open(reply));
/// }
/// ```
#[derive(Debug)]
pub struct ReplyOpener(pub(crate) ReplySecret);

impl ReplyOpener {
    /// Decrypts the reply, and checks that its padding is all zeros.
    ///
    /// # Errors
    ///
    /// Returns [`OpenError::Undecryptable`] if the reply was altered, belongs to another query, or
    /// has a malformed plaintext.
    pub fn open(self, reply: &SealedReply<'_>) -> Result<Plaintext, OpenError> {
        let SealedReply(reply) = reply;
        let Self(secret) = self;
        let algorithms = secret.suite.algorithms();
        // In a reply, the key ID field holds the nonce.
        if reply.key_id.len() != algorithms.reply_nonce_length() {
            return Err(OpenError::Undecryptable);
        }
        let salt = secret.salt(reply.header);
        algorithms
            .open_reply(&secret.exported, &salt, reply.header, reply.ciphertext)
            .and_then(Plaintext::decode)
    }
}
