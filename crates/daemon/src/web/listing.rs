//! How a public relay or target presents itself: its URL, its stamp, and who runs it.

use std::io::{Write, stdout};
use std::process::ExitCode;

use odoh_formats::{Stamp, StampKind};
use odoh_transport::Authority;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Web;
use crate::config::ConfigFile;
use crate::error::Error;

/// The `[operator]` section of a configuration. Its texts are public.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct OperatorSection {
    pub(super) name: Option<String>,
    /// An e-mail address, an `https` URL or any other text.
    pub(super) contact: Option<String>,
    /// The privacy policy, or its `https` URL.
    pub(super) policy: Option<String>,
}

/// What a relay or target tells the public about itself.
#[derive(Clone)]
pub struct Listing {
    /// Whether it is a relay or a target.
    pub kind: StampKind,
    /// The properties that its stamp announces, as bit flags.
    pub properties: u64,
    /// The URL path to which queries are posted.
    pub path: String,
    /// Who runs it.
    pub operator: OperatorSection,
}

impl Listing {
    pub(super) fn is_relay(&self) -> bool {
        self.kind == StampKind::Relay
    }

    pub(super) fn role(&self) -> &'static str {
        if self.is_relay() { "relay" } else { "target" }
    }

    pub(crate) fn url(&self, host: &Authority) -> String {
        format!("https://{host}{}", self.path)
    }

    pub(crate) fn stamp(&self, host: &Authority) -> Option<Stamp> {
        Stamp::new(self.kind, self.properties, &host.to_string(), &self.path)
    }

    /// Returns the members of `/api/status` that say how the server presents itself.
    pub(super) fn to_json(&self, host: Option<&Authority>) -> Value {
        json!({
            "url": host.map(|host| self.url(host)),
            "stamp": host.and_then(|host| self.stamp(host)).map(|stamp| stamp.to_string()),
            "operator": self.operator,
        })
    }

    /// Returns the sentences that describe the server in a server list.
    fn description(&self) -> String {
        let OperatorSection { name, contact, policy } = &self.operator;
        let mut sentences = vec![format!("ODoH {}.", self.role())];
        sentences.extend(name.as_deref().map(|name| format!("Operated by {}.", one_line(name))));
        if !self.is_relay() {
            let has = |property| self.properties & property != 0;
            let filtering =
                if has(Stamp::NO_FILTER) { "no filtering" } else { "blocks some names" };
            let dnssec = if has(Stamp::DNSSEC) { "DNSSEC" } else { "no DNSSEC" };
            sentences.push(format!("No query logs, {filtering}, {dnssec} validation."));
        }
        let mut description = sentences.join(" ");
        for (label, text) in [("Contact", contact), ("Policy", policy)] {
            description
                .extend(text.as_deref().map(|text| format!("\n{label}: {}", one_line(text))));
        }
        description
    }
}

/// Joins the lines of an operator's text, so that none can begin another entry or pass for a stamp.
fn one_line(text: &str) -> String {
    // dnscrypt-proxy splits a list at each `## `, even inside a line.
    let words = text.split_whitespace().map(|word| word.trim_end_matches('#'));
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

/// Print this server's entry for DNSCrypt's public list of ODoH relays or servers
#[derive(clap::Args)]
pub struct ListEntry {
    /// The entry's name. By default it is made from the host name
    #[arg(value_parser = parse_name)]
    name: Option<String>,
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || ".-_".contains(letter);
    if text.is_empty() || !text.chars().all(is_allowed) {
        return Err("expected letters, digits, dots and dashes");
    }
    Ok(text.into())
}

impl ListEntry {
    /// Prints the entry of the server that `file` configures, and from which `web` was loaded.
    pub fn run(self, file: &ConfigFile, web: &Web) -> Result<ExitCode, Error> {
        let (listing, host) = web.published(file)?;
        let stamp = listing.stamp(&host).ok_or_else(|| {
            file.invalid("listen", "expected a host and a path of up to 255 bytes each")
        })?;
        let prefix = if listing.is_relay() { "odohrelay" } else { "odoh" };
        let label = host.host.to_string().replace(['.', ':'], "-").replace(['[', ']'], "");
        let name = self.name.unwrap_or_else(|| format!("{prefix}-{label}"));
        writeln!(stdout(), "## {name}\n\n{}\n\n{stamp}", listing.description())?;
        Ok(ExitCode::SUCCESS)
    }
}
