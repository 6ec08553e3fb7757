//! Installs on macOS, with launchd and `networksetup`.

use std::net::{IpAddr, SocketAddr};

use odoh_daemon::Error;
use odoh_daemon::install::{Change, Host};

use super::platform::{CLIENT, Platform, on_port_53};

/// Where the program is copied to. It runs as root, so it cannot be in `/usr/local/bin`, which
/// Homebrew lets users write to.
const PROGRAM: &str = "/Library/PrivilegedHelperTools/odoh-client";
const SERVICE: &str = "system/odoh-client";
const PLIST: &str = "/Library/LaunchDaemons/odoh-client.plist";

pub(super) struct Launchd<'a> {
    pub(super) host: &'a Host,
}

impl Launchd<'_> {
    /// Returns each network, such as `Wi-Fi`, and the resolvers that are set for it by hand.
    fn networks(&self) -> Result<Vec<(String, Vec<String>)>, Error> {
        let listed = self.host.run(&["networksetup", "-listallnetworkservices"])?;
        let resolvers = |network: &str| {
            let output = self.host.run(&["networksetup", "-getdnsservers", network])?;
            // If none is set, `networksetup` prints a sentence in place of the addresses.
            let is_address = |line: &&str| {
                line.split('%').next().is_some_and(|text| text.parse::<IpAddr>().is_ok())
            };
            Ok((
                network.into(),
                output.lines().map(str::trim).filter(is_address).map(Into::into).collect(),
            ))
        };
        // The first line explains the asterisk, which marks a network that is switched off.
        listed
            .lines()
            .skip(1)
            .map(|line| line.trim_start_matches('*'))
            .filter(|name| !name.is_empty())
            .map(resolvers)
            .collect()
    }
}

impl Platform for Launchd<'_> {
    fn start(&self) -> Vec<Change> {
        let marker = CLIENT.marker();
        let config = CLIENT.config();
        let text = format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<!-- {marker} -->
<plist version="1.0"><dict>
  <key>Label</key><string>odoh-client</string>
  <key>ProgramArguments</key><array><string>{PROGRAM}</string><string>--config</string><string>{config}</string></array>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><true/>
  <key>StandardErrorPath</key><string>/var/log/odoh-client.log</string>
</dict></plist>
"#
        );
        let mut changes =
            vec![Change::CopyProgram(PROGRAM.into()), Change::Write { path: PLIST.into(), text }];
        if self.host.succeeds(&["launchctl", "print", SERVICE]) {
            changes.push(Change::run(&["launchctl", "kickstart", "-k", SERVICE]));
        } else {
            changes.push(Change::on_undo("running", &["launchctl", "bootout", SERVICE]));
            changes.push(Change::run(&["launchctl", "bootstrap", "system", PLIST]));
        }
        changes
    }

    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error> {
        let client = on_port_53(client)?.to_string();
        let change = |(network, before): (String, Vec<String>)| {
            let set = ["networksetup", "-setdnsservers", &network];
            let before = if before.is_empty() {
                vec!["Empty"]
            } else {
                before.iter().map(String::as_str).collect()
            };
            let back = [&set[..], &before].concat();
            let exists = ["networksetup", "-getdnsservers", &network];
            let undo = Change::required_on_undo(&format!("network {network}"), &back, &exists);
            [undo, Change::run(&[&set[..], &[&client]].concat())]
        };
        Ok(self.networks()?.into_iter().flat_map(change).collect())
    }

    fn is_running(&self) -> bool {
        self.host
            .run(&["launchctl", "print", SERVICE])
            .is_ok_and(|output| output.contains("state = running"))
    }

    fn other_resolvers(&self, client: SocketAddr) -> Vec<String> {
        let Ok(networks) = self.networks() else {
            return vec!["unknown, as networksetup failed".into()];
        };
        let others =
            networks.into_iter().filter(|(_, resolvers)| *resolvers != [client.ip().to_string()]);
        others.map(|(network, _)| format!("those of {network}")).collect()
    }

    fn log_command(&self) -> String {
        "tail /var/log/odoh-client.log".into()
    }
}
