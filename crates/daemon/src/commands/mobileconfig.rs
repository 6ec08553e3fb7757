//! The `mobileconfig` subcommand: a profile that points an iPhone, iPad or Mac at a DoH or DoT
//! listener.

use std::io::{Write, stdout};
use std::net::IpAddr;
use std::process::ExitCode;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXUPPER;
use odoh_formats::Host;
use odoh_transport::Url;

use crate::error::Error;

/// Print an Apple .mobileconfig profile for a DoH or DoT listener
#[derive(clap::Args)]
pub struct MobileConfig {
    /// Such as `https://dns.example/dns-query` or `tls://dns.example`
    #[arg(value_name = "URL", value_parser = parse_listener)]
    listener: Listener,
    /// The listener's address, so that the device need not look it up. May be repeated
    #[arg(long)]
    address: Vec<IpAddr>,
}

#[derive(Clone)]
enum Listener {
    Https(Url),
    Tls(Host),
}

fn parse_listener(text: &str) -> Result<Listener, String> {
    let Some(host) = text.strip_prefix("tls://") else {
        return text
            .parse()
            .map(Listener::Https)
            .map_err(|error| format!("{error}, or tls://HOST"));
    };
    let host = host.trim_end_matches('/').trim_end_matches(":853").parse();
    host.map(Listener::Tls).map_err(|_| "expected a host. Apple's devices use only port 853".into())
}

/// Formats a key and its string value as one line of a property list.
fn entry(indent: usize, key: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("{:indent$}<key>{key}</key><string>{text}</string>\n", "")
}

/// Derives a version 8 UUID (RFC 9562) from `seed`. The UUID is deterministic, so that a new
/// profile for a listener replaces the old one on the device.
fn uuid(seed: &str) -> String {
    let hex = HEXUPPER.encode(digest(&SHA256, seed.as_bytes()).as_ref());
    format!("{}-{}-8{}-8{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..30])
}

impl MobileConfig {
    /// Prints the profile to standard output.
    pub fn run(self) -> Result<ExitCode, Error> {
        let (protocol, key, server, host) = match &self.listener {
            Listener::Https(url) => ("HTTPS", "ServerURL", url.to_string(), &url.authority.host),
            Listener::Tls(host) => ("TLS", "ServerName", host.to_string(), host),
        };
        let payload = |indent, kind: &str| {
            let id = uuid(&format!("{kind} {server}"));
            let name = format!("DNS over {protocol} at {host}");
            let entries = [
                ("PayloadType", kind),
                ("PayloadDisplayName", &name),
                ("PayloadIdentifier", &format!("odoh.{id}")),
                ("PayloadUUID", &id),
            ];
            let entries = entries.map(|(key, text)| entry(indent, key, text)).concat();
            format!("{entries}{:indent$}<key>PayloadVersion</key><integer>1</integer>\n", "")
        };
        let addresses: String =
            self.address.iter().map(|address| format!("<string>{address}</string>")).collect();
        let addresses = if addresses.is_empty() {
            String::new()
        } else {
            format!("      <key>ServerAddresses</key><array>{addresses}</array>\n")
        };
        let settings = entry(6, "DNSProtocol", protocol) + &entry(6, key, &server) + &addresses;
        write!(
            stdout(),
            r#"<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0"><dict>
{}{}  <key>PayloadContent</key><array><dict>
{}    <key>DNSSettings</key><dict>
{settings}    </dict>
  </dict></array>
</dict></plist>
"#,
            payload(2, "Configuration"),
            entry(2, "PayloadScope", "System"),
            payload(4, "com.apple.dnsSettings.managed"),
        )?;
        Ok(ExitCode::SUCCESS)
    }
}
