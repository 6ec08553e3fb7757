//! Installs on Windows, with the service control manager and each adapter's DNS settings.
//!
//! The settings are written to the registry, under each adapter's GUID. So no adapter's name goes
//! into a command, and no command's output is read.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use odoh_daemon::Error;
use odoh_daemon::adapters::{Adapter, Family, MANUAL_RESOLVERS_VALUE};
use odoh_daemon::install::{Change, WindowsChange, WindowsPaths, WindowsService};
use odoh_wire::DNS_PORT;

use super::bypass::Bypass;
use super::platform::{CLIENT, on_port_53};

/// The system and the administrators, by their SIDs, as their names are translated.
const SYSTEM: &str = "*S-1-5-18";
const ADMINISTRATORS: &str = "*S-1-5-32-544";
/// Makes the DNS Client service read the adapters' settings again.
const REREAD_SETTINGS: &[&str] = &["sc", "control", "Dnscache", "paramchange"];
const FLUSH_CACHE: &[&str] = &["ipconfig", "/flushdns"];

#[cfg(windows)]
pub(super) struct ServiceManager;

#[cfg(windows)]
impl super::platform::Platform for ServiceManager {
    fn start(&self) -> Vec<Change> {
        start(CLIENT.windows_paths(), CLIENT.config())
    }

    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error> {
        point_at(&odoh_daemon::adapters::list()?, client)
    }

    fn second_address(&self, client: SocketAddr) -> Option<SocketAddr> {
        Some(second_address(client))
    }

    fn is_running(&self) -> bool {
        CLIENT.runs_as_windows_service()
    }

    fn other_resolvers(&self, client: SocketAddr) -> Vec<String> {
        match odoh_daemon::adapters::list() {
            Ok(adapters) => other_resolvers(&adapters, client),
            Err(error) => vec![format!("unknown, as the adapters cannot be listed: {error}")],
        }
    }

    fn bypasses(&self, client: SocketAddr) -> Vec<Bypass> {
        // `other_resolvers` reports a failure.
        bypasses(&odoh_daemon::adapters::list().unwrap_or_default(), client)
    }

    fn log_command(&self) -> String {
        format!("type \"{}\"", CLIENT.windows_paths().log)
    }
}

/// Plans the changes that install the service and start it.
fn start(paths: WindowsPaths, config: String) -> Vec<Change> {
    let name = CLIENT.name();
    // A virtual account has no password and only an ordinary user's rights to files.
    let account = format!(r"NT SERVICE\{name}");
    // The state holds cached names, so it must not inherit every user's right to read.
    let restrict_state = Change::run(&[
        "icacls",
        &paths.state,
        "/inheritance:r",
        "/grant:r",
        &format!("{SYSTEM}:(OI)(CI)F"),
        &format!("{ADMINISTRATORS}:(OI)(CI)F"),
        &format!("{account}:(OI)(CI)M"),
    ]);
    let service = WindowsService {
        name: name.clone(),
        description: "Resolves this computer's DNS queries by Oblivious DNS over HTTPS".into(),
        program: paths.program.clone(),
        arguments: vec!["--windows-service".into(), "--config".into(), config],
        account,
    };
    vec![
        // Windows does not let a running program be replaced.
        Change::Windows(WindowsChange::StopService(name.clone())),
        Change::CopyProgram(paths.program),
        // The account exists only once its service does.
        Change::Windows(WindowsChange::RegisterService(service)),
        Change::MakeStateFolder(paths.state),
        restrict_state,
        Change::Windows(WindowsChange::StartService(name)),
    ]
}

/// Returns loopback in the address family that `client` is not of. If that family had no setting,
/// Windows would go on asking the network's resolvers over it.
fn second_address(client: SocketAddr) -> SocketAddr {
    match client {
        SocketAddr::V4(_) => (Ipv6Addr::LOCALHOST, DNS_PORT).into(),
        SocketAddr::V6(_) => (Ipv4Addr::LOCALHOST, DNS_PORT).into(),
    }
}

/// Plans the changes that make every adapter ask the client, even one that is now disconnected.
fn point_at(adapters: &[Adapter], client: SocketAddr) -> Result<Vec<Change>, Error> {
    let first = on_port_53(client)?;
    let second = second_address(client).ip();
    // Steps are undone in reverse, so Windows rereads the settings after they are restored.
    let mut changes = vec![
        Change::on_undo("DNS cache", FLUSH_CACHE),
        Change::on_undo("DNS settings", REREAD_SETTINGS),
    ];
    for adapter in adapters {
        for settings in &adapter.settings {
            let resolver = if settings.family == Family::of(first) { first } else { second };
            changes.push(Change::Windows(WindowsChange::SetRegistry {
                key: settings.key.clone(),
                name: MANUAL_RESOLVERS_VALUE.into(),
                text: resolver.to_string(),
                setting: format!("the {} resolvers of {:?}", settings.family, adapter.name),
            }));
        }
    }
    // Both fail if the DNS Client service is disabled, and there is then nothing to refresh.
    changes.push(Change::try_to_run(REREAD_SETTINGS));
    changes.push(Change::try_to_run(FLUSH_CACHE));
    Ok(changes)
}

/// Returns whether any of the system's `resolvers` is not the client.
fn has_other(resolvers: &[IpAddr], client: SocketAddr) -> bool {
    let ours = [client.ip(), second_address(client).ip()];
    resolvers.iter().any(|resolver| client.port() != DNS_PORT || !ours.contains(resolver))
}

/// Names each connected adapter that asks another resolver, or would take one from its network.
fn other_resolvers(adapters: &[Adapter], client: SocketAddr) -> Vec<String> {
    let asks_others = |adapter: &&Adapter| {
        let Some(connection) = &adapter.connection else { return false };
        let mut manual = adapter.settings.iter().map(|settings| &settings.manual);
        has_other(&connection.resolvers, client)
            || manual.any(|resolvers| resolvers.is_empty() || has_other(resolvers, client))
    };
    let others = adapters.iter().filter(asks_others);
    others.map(|adapter| format!("those of {:?}", adapter.name)).collect()
}

/// Returns the Wi-Fi networks with resolvers of their own. Windows sets these anew whenever it
/// connects, so the installer cannot replace them.
fn bypasses(adapters: &[Adapter], client: SocketAddr) -> Vec<Bypass> {
    let has_profile = |adapter: &&Adapter| {
        adapter.connection.is_some()
            && adapter.settings.iter().any(|settings| has_other(&settings.of_profile, client))
    };
    let affected = adapters.iter().filter(has_profile);
    affected.map(|adapter| Bypass::WifiProfile(adapter.name.clone())).collect()
}

#[cfg(test)]
mod tests {
    use odoh_daemon::adapters::{Connection, DnsSettings, parse_address_list};

    use super::*;

    fn address(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    /// Returns a connected adapter with these manual settings for IPv4 and IPv6.
    fn adapter(name: &str, ipv4: &str, ipv6: &str) -> Adapter {
        let settings = |family, manual| DnsSettings {
            family,
            key: format!("{family} key"),
            manual: parse_address_list(manual),
            of_profile: Vec::new(),
            of_dhcp: Vec::new(),
        };
        Adapter {
            name: name.into(),
            settings: vec![settings(Family::V4, ipv4), settings(Family::V6, ipv6)],
            connection: Some(Connection::default()),
        }
    }

    fn written(changes: &[Change]) -> Vec<String> {
        let value = |change: &Change| match change {
            Change::Windows(WindowsChange::SetRegistry { key, text, .. }) => {
                Some(format!("{key} = {text}"))
            }
            _ => None,
        };
        changes.iter().filter_map(value).collect()
    }

    #[test]
    fn both_families_are_set_even_on_a_disconnected_adapter() {
        let adapters = [Adapter { connection: None, ..adapter("Ethernet", "", "") }];
        let plan = |client| written(&point_at(&adapters, address(client)).unwrap());
        assert_eq!(plan("127.0.0.2:53"), ["IPv4 key = 127.0.0.2", "IPv6 key = ::1"]);
        assert_eq!(plan("[::1]:53"), ["IPv4 key = 127.0.0.1", "IPv6 key = ::1"]);
        assert!(point_at(&adapters, address("127.0.0.1:5335")).is_err());
    }

    #[test]
    fn an_adapters_name_is_in_no_command_and_is_escaped_for_the_terminal() {
        let adapters = [adapter("Büro \"2\" & more\n", "", "")];
        let changes = point_at(&adapters, address("127.0.0.1:53")).unwrap();
        for change in changes {
            match change {
                Change::Windows(WindowsChange::SetRegistry { setting, .. }) => {
                    assert!(setting.ends_with(r#"resolvers of "Büro \"2\" & more\n""#));
                }
                other => assert!(!format!("{other:?}").contains("Büro")),
            }
        }
    }

    #[test]
    fn the_service_starts_only_once_its_state_is_private() {
        let paths = WindowsPaths { program: "exe".into(), state: "state".into(), log: "".into() };
        let changes = start(paths, "config".into());
        let [.., Change::Windows(register), _, Change::Run(icacls), last] = &changes[..] else {
            panic!("{changes:?}");
        };
        let WindowsChange::RegisterService(service) = register else { panic!("{register:?}") };
        assert_eq!(service.account, r"NT SERVICE\odoh-client");
        assert_eq!(icacls[1..3], ["state", "/inheritance:r"]);
        assert_eq!(icacls.last().unwrap(), r"NT SERVICE\odoh-client:(OI)(CI)M");
        assert_eq!(*last, Change::Windows(WindowsChange::StartService("odoh-client".into())));
    }

    #[test]
    fn a_connected_adapter_must_ask_the_client_alone_in_both_families() {
        let in_use = Connection { resolvers: parse_address_list("192.0.2.1"), ..<_>::default() };
        let adapters = [
            adapter("ours", "127.0.0.1", "::1"),
            adapter("automatic", "127.0.0.1", ""),
            adapter("spare", "127.0.0.1,192.0.2.1", "::1"),
            Adapter { connection: Some(in_use), ..adapter("overridden", "127.0.0.1", "::1") },
            Adapter { connection: None, ..adapter("unplugged", "", "") },
        ];
        let wanted = ["automatic", "spare", "overridden"].map(|name| format!("those of {name:?}"));
        assert_eq!(other_resolvers(&adapters, address("127.0.0.1:53")), wanted);
        assert_eq!(other_resolvers(&adapters[..1], address("127.0.0.1:5335")).len(), 1);
    }

    #[test]
    fn a_wifi_networks_own_resolvers_are_a_broad_bypass() {
        let mut wifi = adapter("Wi-Fi", "127.0.0.1", "::1");
        assert!(bypasses(&[wifi.clone()], address("127.0.0.1:53")).is_empty());
        wifi.settings[0].of_profile = parse_address_list("192.0.2.1");
        assert!(bypasses(&[wifi], address("127.0.0.1:53"))[0].is_broad());
    }
}
