//! EDNS Client Subnet (RFC 7871).

use std::fmt;

// IANA's address family numbers.
const IPV4: u8 = 1;
const IPV6: u8 = 2;

// The longest prefixes that RFC 7871 §11.1 recommends, to protect the user's privacy.
const COARSE_IPV4: u8 = 24;
const COARSE_IPV6: u8 = 56;

/// The client's network, as given in an EDNS Client Subnet option.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Subnet {
    family: u8,
    prefix: u8,
    /// The address, aligned to the most significant bit. Bits beyond the prefix are zero.
    bits: u128,
}

impl Subnet {
    /// Parses the option's data, ignoring the scope. Returns `None` if it is malformed.
    pub(crate) fn decode(data: &[u8]) -> Option<Self> {
        let (&[0, family, prefix, _], address) = data.split_first_chunk()? else { return None };
        let longest = match family {
            IPV4 => 32,
            IPV6 => 128,
            _ => return None,
        };
        if prefix > longest || address.len() != prefix.div_ceil(8).into() {
            return None;
        }
        let mut bytes = [0; 16];
        bytes[..address.len()].copy_from_slice(address);
        Some(Self { family, prefix, bits: u128::from_be_bytes(bytes) }.truncate(prefix))
    }

    /// Returns the option's data, with only as many address bytes as the prefix needs.
    pub(crate) fn encode(self, scope: u8) -> Vec<u8> {
        let address = &self.bits.to_be_bytes()[..self.prefix.div_ceil(8).into()];
        [&[0, self.family, self.prefix, scope], address].concat()
    }

    /// Returns the source prefix length in bits.
    pub fn prefix(self) -> u8 {
        self.prefix
    }

    /// Returns the subnet truncated to at most a /24 for IPv4 or a /56 for IPv6.
    pub fn coarse(self) -> Self {
        let longest = if self.family == IPV4 { COARSE_IPV4 } else { COARSE_IPV6 };
        self.truncate(self.prefix.min(longest))
    }

    fn truncate(self, prefix: u8) -> Self {
        let host_mask = u128::MAX.checked_shr(prefix.into()).unwrap_or(0);
        Self { prefix, bits: self.bits & !host_mask, ..self }
    }
}

impl fmt::Debug for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Subnet(..)")
    }
}
