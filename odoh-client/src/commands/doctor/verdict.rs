//! What each party can learn under the configuration in use, and the setting that would help most.

use std::io::{self, Write};

use odoh_transport::client::Proxy;

use crate::config::{KeyFetch, Privacy};

/// The facts that decide who can learn what.
pub(super) struct Exposure<'a> {
    pub(super) privacy: &'a Privacy,
    /// Whether the running daemon is in captive portal mode.
    pub(super) is_in_portal_mode: bool,
    /// Whether the running daemon has other privacy settings than those examined.
    pub(super) is_unapplied: bool,
    /// Whether some target has seen this machine's address, now or for a saved key.
    pub(super) has_shown_address: bool,
    /// Whether some path works. If none does, it is not known how keys would be fetched.
    pub(super) has_working_path: bool,
    /// The proxy that all HTTPS goes through.
    pub(super) proxy: Option<&'a Proxy>,
    pub(super) validates: bool,
    pub(super) target_count: usize,
    pub(super) forwarding_rules: Vec<String>,
}

impl Exposure<'_> {
    fn may_fetch_directly(&self) -> bool {
        self.privacy.key_proxy.is_none() && self.privacy.key_fetch != KeyFetch::Relay
    }

    pub(super) fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let target = match self.has_shown_address {
            true => "each name that goes to it, and your address when its key is fetched",
            false => "each name that goes to it, and the relay's address. Not yours",
        };
        writeln!(out, "Who sees what")?;
        match self.proxy {
            None => writeln!(
                out,
                "  your network  that you talk to a relay, and look up its and the target's host names"
            )?,
            Some(proxy) => writeln!(
                out,
                "  your network  that you talk to {proxy}, which sees your address and the hosts that \
                 you connect to. Those see its address in place of yours"
            )?,
        }
        writeln!(
            out,
            "  first relay   your address, the target, and the time and padded size of each message. No name"
        )?;
        writeln!(out, "  target        {target}")?;
        writeln!(out, "  both together everything, however many relays are between them")?;
        for rule in &self.forwarding_rules {
            writeln!(
                out,
                "  NOT OBLIVIOUS, as the resolver sees the name and your address: {rule}"
            )?;
        }
        let (verdict, improvement) = self.verdict();
        writeln!(out, "\nVerdict: {verdict}.\nTo improve it: {improvement}.")
    }

    /// Returns the greatest weakness of the configuration, and the one setting that addresses it.
    fn verdict(&self) -> (&'static str, &'static str) {
        const MARKED: &str = "a target that cheats can link your names to your address, by giving you a key of your own";
        const PRIVATE: &str =
            "no single party learns both your address and the names that go to the targets";
        const USE_PROXY: &str = "set [privacy] key_proxy, for example to Tor at \"socks5://127.0.0.1:9050\", or add a relay that has the key tunnel";
        if self.is_in_portal_mode {
            (
                "captive portal mode is on, so this network's resolver sees your address and every name",
                "run `odoh-client portal --close` once you have logged in",
            )
        } else if self.is_unapplied {
            (
                "none yet, as the running daemon has other settings than those tested above",
                "restart the daemon, and run `doctor` again",
            )
        } else if self.privacy.allow_same_operator {
            (
                "whoever runs both a relay and its target sees your address and your names",
                "remove allow_same_operator from [privacy], and use another operator's relay",
            )
        } else if self.privacy.key_fetch == KeyFetch::Direct {
            (MARKED, "remove key_fetch = \"direct\" from [privacy]")
        } else if self.has_shown_address && self.target_count == 1 {
            (
                "your one target can link any name to your address, by rejecting its key and watching who fetches the next",
                USE_PROXY,
            )
        } else if self.has_shown_address {
            (MARKED, USE_PROXY)
        } else if self.may_fetch_directly() {
            let verdict = match self.has_working_path {
                true => PRIVATE,
                false => {
                    "no path works, so it is not known whether a target would see your address"
                }
            };
            (
                verdict,
                "set [privacy] key_fetch = \"relay\", so that no change of relays can lead to a direct key fetch",
            )
        } else if !self.validates {
            (
                PRIVATE,
                "set [dnssec] validate = true, so that a target cannot forge a signed answer. A target can then tell your queries from those of clients that do not validate",
            )
        } else {
            (PRIVATE, "choose relays that many others use. No setting would help further")
        }
    }
}
