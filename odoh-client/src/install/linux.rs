//! systemd, with systemd-resolved, NetworkManager or a plain `resolv.conf`.

use std::net::SocketAddr;

use odoh_daemon::Error;

use super::bypass::Bypass;
use super::files::MARK;
use super::host::Host;
use super::journal::Change;
use super::platform::{Platform, on_port_53};

const UNIT: &str = "odoh-client.service";
const UNIT_TEXT: &str = include_str!("../../odoh-client.service");
const PACKAGED_UNITS: [&str; 2] =
    ["/usr/lib/systemd/system/odoh-client.service", "/lib/systemd/system/odoh-client.service"];
const PACKAGED_PROGRAM: &str = "/usr/bin/odoh-client";
const OWN_UNIT: &str = "/etc/systemd/system/odoh-client.service";
/// The service cannot see into a home folder, where cargo puts programs.
const OWN_PROGRAM: &str = "/usr/local/bin/odoh-client";

const RESOLV_CONF: &str = "/etc/resolv.conf";
const RESOLVED_UNIT: &str = "systemd-resolved.service";
const RESOLVED_CONF: &str = "/etc/systemd/resolved.conf.d/odoh-client.conf";
const NETWORK_MANAGER_CONF: &str = "/etc/NetworkManager/conf.d/odoh-client.conf";
const RESOLVED_STUB: &str = "127.0.0.53";

pub(super) struct Systemd<'a>(pub(super) &'a Host);

impl Systemd<'_> {
    fn is(&self, state: &str, unit: &str) -> bool {
        self.0.succeeds(&["systemctl", state, "--quiet", unit])
    }

    fn name_servers(&self) -> Vec<String> {
        let text = self.0.read(RESOLV_CONF);
        text.lines()
            .filter_map(|line| line.strip_prefix("nameserver")?.split_whitespace().next())
            .map(Into::into)
            .collect()
    }
}

fn resolved_text(client: SocketAddr) -> String {
    // Each list is emptied first. `~.` puts it before the resolvers that DHCP gives each link.
    // LLMNR would shout each name of one label to the whole network.
    let keys = "FallbackDNS=\nDomains=~.\nDNSOverTLS=no\nDNSSEC=no\nLLMNR=no";
    // Before version 246 it takes no port.
    let client = on_port_53(client).map_or(client.to_string(), |address| address.to_string());
    format!("# {MARK}\n[Resolve]\nDNS=\nDNS={client}\n{keys}\n")
}

impl Platform for Systemd<'_> {
    fn start(&self) -> Vec<Change> {
        let mut changes = vec![Change::on_undo("units", &["systemctl", "daemon-reload"])];
        // An earlier install's unit goes before a package's, so its program must be kept up.
        if !PACKAGED_UNITS.iter().any(|unit| self.0.has(unit))
            || self.0.read(OWN_UNIT).contains(MARK)
        {
            let text = format!("# {MARK}\n{}", UNIT_TEXT.replace(PACKAGED_PROGRAM, OWN_PROGRAM));
            changes.extend([
                Change::Copy { path: OWN_PROGRAM },
                Change::Write { path: OWN_UNIT, text },
            ]);
        }
        changes.push(Change::run(&["systemctl", "daemon-reload"]));
        changes.extend(
            (!self.is("is-enabled", UNIT))
                .then(|| Change::on_undo("enabled", &["systemctl", "disable", UNIT])),
        );
        changes.extend(
            (!self.is_running()).then(|| Change::on_undo("running", &["systemctl", "stop", UNIT])),
        );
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
            changes.extend([
                Change::way_back(unit, command, &["systemctl", "is-active", unit]),
                Change::Write { path, text },
                Change::run(command),
            ]);
        };
        // Programs ask it through NSS, whatever resolv.conf says.
        let has_resolved = self.is("is-active", RESOLVED_UNIT);
        if has_resolved {
            configure(RESOLVED_CONF, resolved_text(client), "restart", RESOLVED_UNIT);
        }
        if has_resolved && self.name_servers() == [RESOLVED_STUB] {
            return Ok(changes);
        }
        if self.is("is-active", "NetworkManager.service") {
            let text = format!("# {MARK}\n[main]\ndns=none\n");
            configure(NETWORK_MANAGER_CONF, text, "reload", "NetworkManager.service");
        }
        let old = self.0.read(RESOLV_CONF);
        let domains =
            old.lines().filter(|line| line.starts_with("search") || line.starts_with("domain"));
        let domains: String = domains.map(|line| format!("{line}\n")).collect();
        let text = format!(
            "# {MARK}\nnameserver {}\noptions edns0 trust-ad\n{domains}",
            on_port_53(client)?
        );
        changes.push(Change::Write { path: RESOLV_CONF, text });
        Ok(changes)
    }

    fn is_running(&self) -> bool {
        self.is("is-active", UNIT)
    }

    fn other_resolvers(&self, client: SocketAddr) -> Vec<String> {
        let resolved_asks_client = self.0.read(RESOLVED_CONF) == resolved_text(client);
        let is_ours = |server: &str| {
            server == client.ip().to_string() || (server == RESOLVED_STUB && resolved_asks_client)
        };
        let mut others = self.name_servers();
        others.retain(|server| !is_ours(server));
        others
    }

    fn bypasses(&self, client: SocketAddr) -> Vec<Bypass> {
        // `resolvectl` would start it.
        let is_in_use = self.is("is-active", RESOLVED_UNIT);
        if is_in_use { Bypass::all_on(self.0, client) } else { Vec::new() }
    }

    fn log_command(&self) -> &'static str {
        "journalctl -u odoh-client"
    }
}
