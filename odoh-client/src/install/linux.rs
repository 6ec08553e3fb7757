//! Installs on Linux: systemd, with systemd-resolved, NetworkManager or a plain `resolv.conf`.

use std::net::SocketAddr;

use odoh_daemon::Error;
use odoh_daemon::install::{Change, Host};

use super::bypass::Bypass;
use super::platform::{CLIENT, Platform, on_port_53};

pub(crate) const RESOLV_CONF: &str = "/etc/resolv.conf";
const RESOLVED_UNIT: &str = "systemd-resolved.service";
const RESOLVED_CONF: &str = "/etc/systemd/resolved.conf.d/odoh-client.conf";
const NETWORK_MANAGER_CONF: &str = "/etc/NetworkManager/conf.d/odoh-client.conf";
pub(crate) const RESOLVED_STUB: &str = "127.0.0.53";

pub(super) struct Systemd<'a> {
    pub(super) host: &'a Host,
}

/// Returns the servers that a file in the format of `resolv.conf` names.
pub(crate) fn name_servers(host: &Host, path: &str) -> Vec<String> {
    let text = host.read(path);
    text.lines()
        .filter_map(|line| line.strip_prefix("nameserver")?.split_whitespace().next())
        .map(Into::into)
        .collect()
}

/// Returns the drop-in file that makes systemd-resolved send every name to the client.
fn resolved_text(client: SocketAddr) -> String {
    // An empty `DNS=` or `FallbackDNS=` clears earlier values. `Domains=~.` ranks the client above
    // the resolvers that DHCP gives each link. LLMNR would multicast single-label names.
    let keys = "FallbackDNS=\nDomains=~.\nDNSOverTLS=no\nDNSSEC=no\nLLMNR=no";
    // Before version 246, systemd-resolved accepts no port, so port 53 is left out.
    let client = on_port_53(client).map_or(client.to_string(), |address| address.to_string());
    format!("# {}\n[Resolve]\nDNS=\nDNS={client}\n{keys}\n", CLIENT.marker())
}

impl Platform for Systemd<'_> {
    fn start(&self) -> Vec<Change> {
        CLIENT.start_under_systemd(self.host)
    }

    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error> {
        let marker = CLIENT.marker();
        let mut changes = Vec::new();
        let mut configure = |path: &str, text, verb, unit| {
            let command = &["systemctl", verb, unit];
            // Steps are undone in reverse, so the unit rereads its file after that is restored.
            changes.extend([
                Change::required_on_undo(unit, command, &["systemctl", "is-active", unit]),
                Change::Write { path: path.into(), text },
                Change::run(command),
            ]);
        };
        // Programs ask systemd-resolved through NSS, whatever resolv.conf says.
        let has_resolved = self.host.unit_is("active", RESOLVED_UNIT);
        if has_resolved {
            configure(RESOLVED_CONF, resolved_text(client), "restart", RESOLVED_UNIT);
        }
        if has_resolved && name_servers(self.host, RESOLV_CONF) == [RESOLVED_STUB] {
            return Ok(changes);
        }
        if self.host.unit_is("active", "NetworkManager.service") {
            let text = format!("# {marker}\n[main]\ndns=none\n");
            configure(NETWORK_MANAGER_CONF, text, "reload", "NetworkManager.service");
        }
        let old = self.host.read(RESOLV_CONF);
        let domains =
            old.lines().filter(|line| line.starts_with("search") || line.starts_with("domain"));
        let domains: String = domains.map(|line| format!("{line}\n")).collect();
        let text = format!(
            "# {marker}\nnameserver {}\noptions edns0 trust-ad\n{domains}",
            on_port_53(client)?
        );
        changes.push(Change::Write { path: RESOLV_CONF.into(), text });
        Ok(changes)
    }

    fn is_running(&self) -> bool {
        CLIENT.runs_under_systemd(self.host)
    }

    fn other_resolvers(&self, client: SocketAddr) -> Vec<String> {
        let resolved_asks_client = self.host.read(RESOLVED_CONF) == resolved_text(client);
        let is_ours = |server: &str| {
            on_port_53(client).is_ok_and(|client| server == client.to_string())
                || (server == RESOLVED_STUB && resolved_asks_client)
        };
        let mut others = name_servers(self.host, RESOLV_CONF);
        others.retain(|server| !is_ours(server));
        others
    }

    fn bypasses(&self, client: SocketAddr) -> Vec<Bypass> {
        // Running `resolvectl` would start systemd-resolved if it were not active.
        let is_in_use = self.host.unit_is("active", RESOLVED_UNIT);
        if is_in_use { Bypass::all_on(self.host, client) } else { Vec::new() }
    }

    fn log_command(&self) -> String {
        "journalctl -u odoh-client".into()
    }
}
