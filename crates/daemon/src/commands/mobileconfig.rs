//! The `mobileconfig` subcommand: a profile that points an iPhone, iPad or Mac at a DoH or DoT
//! listener.

use std::fmt;
use std::io::{Write, stdout};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::{BASE64, HEXUPPER};
use odoh_formats::Host;
use odoh_transport::Url;
use odoh_transport::tls::Certificates;

use crate::error::Error;
use crate::fs::read::read_small_text;

/// Print an Apple .mobileconfig profile for a DoH or DoT listener
#[derive(clap::Args)]
pub struct MobileConfig {
    /// The listener, such as `https://dns.example/dns-query` or `tls://dns.example`
    #[arg(value_name = "URL", value_parser = parse_listener)]
    listener: Listener,
    /// The listener's address, so that the device need not look it up. May be repeated
    #[arg(long)]
    address: Vec<IpAddr>,
    /// A CA certificate for the profile to install, such as the ca.pem of `make-certs`
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

/// A configuration profile for Apple's devices. Its `Display` form is the file's text.
pub struct AppleProfile {
    listener: Listener,
    addresses: Vec<IpAddr>,
    ca: Option<Certificates>,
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

/// Formats the keys that every payload has. `seed` sets it apart from others of its kind.
fn payload(indent: usize, kind: &str, name: &str, seed: &str) -> String {
    let id = uuid(&format!("{kind} {seed}"));
    let entries = [
        ("PayloadType", kind),
        ("PayloadDisplayName", name),
        ("PayloadIdentifier", &format!("odoh.{id}")),
        ("PayloadUUID", &id),
    ];
    let entries = entries.map(|(key, text)| entry(indent, key, text)).concat();
    format!("{entries}{:indent$}<key>PayloadVersion</key><integer>1</integer>\n", "")
}

/// Formats the payload that installs a root certificate.
fn root_payload(der: &[u8]) -> String {
    let data = BASE64.encode(der);
    let keys = payload(4, "com.apple.security.root", "Local CA for DNS", &data);
    format!("<dict>\n{keys}    <key>PayloadContent</key><data>{data}</data>\n  </dict>")
}

impl AppleProfile {
    /// Creates the profile for the DoH listener at `url`, which has `addresses`. It also installs
    /// the certificates in `ca`.
    pub fn for_https(url: Url, addresses: Vec<IpAddr>, ca: Option<Certificates>) -> Self {
        Self { listener: Listener::Https(url), addresses, ca }
    }
}

impl fmt::Display for AppleProfile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (protocol, key, server, host) = match &self.listener {
            Listener::Https(url) => ("HTTPS", "ServerURL", url.to_string(), &url.authority.host),
            Listener::Tls(host) => ("TLS", "ServerName", host.to_string(), host),
        };
        let name = format!("DNS over {protocol} at {host}");
        let addresses: String =
            self.addresses.iter().map(|address| format!("<string>{address}</string>")).collect();
        let addresses = if addresses.is_empty() {
            String::new()
        } else {
            format!("      <key>ServerAddresses</key><array>{addresses}</array>\n")
        };
        let settings = entry(6, "DNSProtocol", protocol) + &entry(6, key, &server) + &addresses;
        let roots: String = self.ca.iter().flat_map(Certificates::der).map(root_payload).collect();
        write!(
            f,
            r#"<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0"><dict>
{}{}  <key>PayloadContent</key><array><dict>
{}    <key>DNSSettings</key><dict>
{settings}    </dict>
  </dict>{roots}</array>
</dict></plist>
"#,
            payload(2, "Configuration", &name, &server),
            entry(2, "PayloadScope", "System"),
            payload(4, "com.apple.dnsSettings.managed", &name, &server),
        )
    }
}

impl MobileConfig {
    /// Prints the profile to standard output.
    pub fn run(self) -> Result<ExitCode, Error> {
        let read_ca = |path: PathBuf| {
            let pem = read_small_text(&path).map_err(|error| error.to_string());
            pem.and_then(|pem| Certificates::from_pem(&pem).map_err(|error| error.to_string()))
                .map_err(|problem| Error::File { path, problem })
        };
        let ca = self.ca.map(read_ca).transpose()?;
        write!(
            stdout(),
            "{}",
            AppleProfile { listener: self.listener, addresses: self.address, ca }
        )?;
        Ok(ExitCode::SUCCESS)
    }
}
