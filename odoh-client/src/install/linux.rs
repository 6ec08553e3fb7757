//! Installs on Linux: systemd, with systemd-resolved, NetworkManager or a plain `resolv.conf`.

use std::net::SocketAddr;

use odoh_daemon::Error;

use super::bypass::Bypass;
use super::files::MARKER;
use super::host::Host;
use super::journal::Change;
use super::platform::{Platform, on_port_53};

const UNIT: &str = "odoh-client.service";
const UNIT_TEXT: &str = include_str!("../../odoh-client.service");
const PACKAGED_UNITS: [&str; 2] =
    ["/usr/lib/systemd/system/odoh-client.service", "/lib/systemd/system/odoh-client.service"];
const PACKAGED_PROGRAM: &str = "/usr/bin/odoh-client";
const OWN_UNIT: &str = "/etc/systemd/system/odoh-client.service";
/// Where the program is copied to. The service cannot see into a home folder, where cargo puts it.
const OWN_PROGRAM: &str = "/usr/local/bin/odoh-client";

const RESOLV_CONF: &str = "/etc/resolv.conf";
const RESOLVED_UNIT: &str = "systemd-resolved.service";
const RESOLVED_CONF: &str = "/etc/systemd/resolved.conf.d/odoh-client.conf";
const NETWORK_MANAGER_CONF: &str = "/etc/NetworkManager/conf.d/odoh-client.conf";
const RESOLVED_STUB: &str = "127.0.0.53";

pub(super) struct Systemd<'a> {
    pub(super) host: &'a Host,
}

impl Systemd<'_> {
    fn unit_is(&self, state: &str, unit: &str) -> bool {
        self.host.succeeds(&["systemctl", &format!("is-{state}"), "--quiet", unit])
    }

    fn name_servers(&self) -> Vec<String> {
        let text = self.host.read(RESOLV_CONF);
        text.lines()
            .filter_map(|line| line.strip_prefix("nameserver")?.split_whitespace().next())
            .map(Into::into)
            .collect()
    }
}

/// Returns the drop-in file that makes systemd-resolved send every name to the client.
fn resolved_text(client: SocketAddr) -> String {
    // An empty `DNS=` or `FallbackDNS=` clears earlier values. `Domains=~.` ranks the client above
    // the resolvers that DHCP gives each link. LLMNR would multicast single-label names.
    let keys = "FallbackDNS=\nDomains=~.\nDNSOverTLS=no\nDNSSEC=no\nLLMNR=no";
    // Before version 246, systemd-resolved accepts no port, so port 53 is left out.
    let client = on_port_53(client).map_or(client.to_string(), |address| address.to_string());
    format!("# {MARKER}\n[Resolve]\nDNS=\nDNS={client}\n{keys}\n")
}

impl Platform for Systemd<'_> {
    fn start(&self) -> Vec<Change> {
        let mut changes = vec![Change::on_undo("units", &["systemctl", "daemon-reload"])];
        // A unit from an earlier install overrides a package's, so its program must be updated too.
        if !PACKAGED_UNITS.iter().any(|unit| self.host.has(unit))
            || self.host.read(OWN_UNIT).contains(MARKER)
        {
            let text = format!("# {MARKER}\n{}", UNIT_TEXT.replace(PACKAGED_PROGRAM, OWN_PROGRAM));
            changes.extend([
                Change::CopyProgram { path: OWN_PROGRAM },
                Change::Write { path: OWN_UNIT, text },
            ]);
        }
        changes.push(Change::run(&["systemctl", "daemon-reload"]));
        // An uninstall leaves the unit enabled or running if it was so before.
        if !self.unit_is("enabled", UNIT) {
            changes.push(Change::on_undo("enabled", &["systemctl", "disable", UNIT]));
        }
        if !self.is_running() {
            changes.push(Change::on_undo("running", &["systemctl", "stop", UNIT]));
        }
        changes.extend([
            Change::run(&["systemctl", "enable", UNIT]),
            Change::run(&["systemctl", "restart", UNIT]),
        ]);
        changes
    }

    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error> {
        let mut changes = Vec::new();
        let mut configure = |path, text, verb, unit| {
            let command = &["systemctl", verb, unit];
            // Steps are undone in reverse, so the unit rereads its file after that is restored.
            changes.extend([
                Change::required_on_undo(unit, command, &["systemctl", "is-active", unit]),
                Change::Write { path, text },
                Change::run(command),
            ]);
        };
        // Programs ask systemd-resolved through NSS, whatever resolv.conf says.
        let has_resolved = self.unit_is("active", RESOLVED_UNIT);
        if has_resolved {
            configure(RESOLVED_CONF, resolved_text(client), "restart", RESOLVED_UNIT);
        }
        if has_resolved && self.name_servers() == [RESOLVED_STUB] {
            return Ok(changes);
        }
        if self.unit_is("active", "NetworkManager.service") {
            let text = format!("# {MARKER}\n[main]\ndns=none\n");
            configure(NETWORK_MANAGER_CONF, text, "reload", "NetworkManager.service");
        }
        let old = self.host.read(RESOLV_CONF);
        let domains =
            old.lines().filter(|line| line.starts_with("search") || line.starts_with("domain"));
        let domains: String = domains.map(|line| format!("{line}\n")).collect();
        let text = format!(
            "# {MARKER}\nnameserver {}\noptions edns0 trust-ad\n{domains}",
            on_port_53(client)?
        );
        changes.push(Change::Write { path: RESOLV_CONF, text });
        Ok(changes)
    }

    fn is_running(&self) -> bool {
        self.unit_is("active", UNIT)
    }

    fn other_resolvers(&self, client: SocketAddr) -> Vec<String> {
        let resolved_asks_client = self.host.read(RESOLVED_CONF) == resolved_text(client);
        let is_ours = |server: &str| {
            server == client.ip().to_string() || (server == RESOLVED_STUB && resolved_asks_client)
        };
        let mut others = self.name_servers();
        others.retain(|server| !is_ours(server));
        others
    }

    fn bypasses(&self, client: SocketAddr) -> Vec<Bypass> {
        // Running `resolvectl` would start systemd-resolved if it were not active.
        let is_in_use = self.unit_is("active", RESOLVED_UNIT);
        if is_in_use { Bypass::all_on(self.host, client) } else { Vec::new() }
    }

    fn log_command(&self) -> &'static str {
        "journalctl -u odoh-client"
    }
}
