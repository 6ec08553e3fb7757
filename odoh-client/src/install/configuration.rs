//! The configuration file of the installed service: the user's own, or a new one.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::RangeInclusive;
use std::path::Path;

use odoh_daemon::install::{Change, Host};
use odoh_daemon::{ConfigFile, Error};
use odoh_transport::listen::connect_address;

use super::platform::CLIENT;
use crate::client::Client;
use crate::config::Overrides;
use crate::toml_text::{list, quoted};

/// The file that the package copies to `/etc/odoh` on its first installation.
const PACKAGED_DEFAULT: &str = "/usr/share/odoh-client/client.toml";
/// The ports on loopback that are tried for a new configuration's dashboard.
const DASHBOARD_PORTS: RangeInclusive<u16> = 5380..=5389;

/// What an installation does about the configuration, and what that then says.
pub(super) struct Configuration {
    /// The change that writes the file or adds to it, if one is needed.
    pub(super) change: Option<Change>,
    /// The address that the service will answer on.
    pub(super) client: SocketAddr,
    /// The addresses on which the service will serve plain DNS, as this machine reaches them.
    pub(super) listeners: Vec<SocketAddr>,
    pub(super) dashboard: Option<SocketAddr>,
}

impl Configuration {
    /// Plans and checks the configuration. A file that the user has written or edited stays as it is.
    pub(super) fn plan(
        host: &Host,
        given: Option<&Path>,
        overrides: &Overrides,
        block: &[String],
    ) -> Result<Self, Error> {
        let file = CLIENT.config_on(host, given)?;
        let path = CLIENT.config();
        let additions = additions(overrides, block)?;
        if !host.has(&path) {
            let admin = list([free_dashboard_address()]);
            let text = format!("{}listen.admin = {admin}\n{additions}", CLIENT.config_header());
            let file = ConfigFile::new(&file, &text);
            return Self::check(&file, Some(Change::WriteEditable { path, text }));
        }
        let existing = host.read(&path);
        // An earlier install may have added the same options.
        if existing.contains(&additions) {
            Self::check(&ConfigFile::read(&file)?, None)
        } else if is_packaged_default(host, &existing) {
            let file = ConfigFile::new(&file, &(existing + &additions));
            Self::check(&file, Some(Change::Append { path, text: additions }))
        } else {
            Err(Error::Failed(format!(
                "{path} has settings of its own already, so these options are not added. Write them \
                 into that file, or run `odoh-client service uninstall` first if you have not edited it"
            )))
        }
    }

    fn check(file: &ConfigFile, change: Option<Change>) -> Result<Self, Error> {
        let settings = Client::load(file)?.fixed;
        let client = settings.listeners.for_system();
        let client = client.ok_or_else(|| {
            file.invalid("listen.dns", "expected an address for the system to ask")
        })?;
        let listeners = settings.listeners.plain().into_iter().map(connect_address).collect();
        let dashboard = settings.admin.first().copied().map(connect_address);
        Ok(Self { change, client, listeners, dashboard })
    }
}

/// Returns whether a configuration is still as the package wrote it.
fn is_packaged_default(host: &Host, text: &str) -> bool {
    cfg!(unix) && host.has(PACKAGED_DEFAULT) && text == host.read(PACKAGED_DEFAULT)
}

/// Returns the first address for the dashboard that no other program has taken.
fn free_dashboard_address() -> SocketAddr {
    let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let free = DASHBOARD_PORTS.map(address).find(|address| TcpListener::bind(address).is_ok());
    free.unwrap_or(address(*DASHBOARD_PORTS.start()))
}

/// Returns the text for the command line's options, to follow keys at the top level.
fn additions(overrides: &Overrides, block: &[String]) -> Result<String, Error> {
    let Overrides { listen, relay, target } = overrides;
    let mut text = String::new();
    if !listen.is_empty() {
        text += &format!("listen.dns = {}\n", list(listen));
    }
    if !block.is_empty() {
        // The service looks for a relative path beside its configuration, not in this folder.
        let source = |list: &String| match Path::new(list).is_file() {
            true => std::path::absolute(list).map(|path| path.display().to_string()),
            false => Ok(list.clone()),
        };
        let sources: Vec<_> = block.iter().map(source).collect::<Result<_, _>>()?;
        text += &format!("\n[filter]\nblock = {}\n", list(sources));
    }
    for (table, locations) in [("relays", relay), ("targets", target)] {
        for location in locations {
            text += &format!("\n[[{table}]]\nurl = {}\n", quoted(location.text()));
        }
    }
    Ok(text)
}
