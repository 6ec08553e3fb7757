//! Examines whether the system and Docker's containers ask the client.

use std::net::{IpAddr, SocketAddr};

use odoh_daemon::install::Host;
use odoh_wire::DNS_PORT;
use serde_json::Value;

use super::finding::{Finding, INSTALL};
use crate::install::{RESOLV_CONF, RESOLVED_STUB, name_servers, other_resolvers};

const DOCKER_CONFIG: &str = "/etc/docker/daemon.json";
/// The file that Docker reads in place of a `resolv.conf` that names systemd-resolved.
const RESOLVED_UPSTREAMS: &str = "/run/systemd/resolve/resolv.conf";
/// This machine's address on Docker's default bridge.
const DOCKER_BRIDGE: &str = "172.17.0.1";

/// Returns a row for the system, and one for Docker if it is installed.
///
/// `client` is the address that the system should ask, and `is_client` knows all of the client's.
pub(super) fn examine(
    host: &Host,
    client: SocketAddr,
    is_client: impl Fn(SocketAddr) -> bool,
) -> Vec<Finding> {
    let is_other =
        |server: &String| !server.parse().is_ok_and(|ip: IpAddr| is_client((ip, DNS_PORT).into()));
    let mut others = other_resolvers(host, client);
    others.retain(is_other);
    let is_system_resolver = others.is_empty();
    let mut rows = vec![system(&others, client)];
    if cfg!(unix) && (host.program("dockerd").is_some() || host.has(DOCKER_CONFIG)) {
        let mut others = docker_resolvers(host);
        others.retain(is_other);
        rows.push(docker(&others, is_system_resolver));
    }
    rows
}

fn system(others: &[String], client: SocketAddr) -> Finding {
    if others.is_empty() {
        return Finding::new(&"system", &["asks the client"], None);
    }
    let others = others.join(", ");
    let row = Finding::new(&"system", &[&format!("asks {others}")], None);
    let problem = format!("this machine's names go to {others}, and are not oblivious");
    let fix = match client.port() {
        DNS_PORT if cfg!(windows) => "run `odoh-client service install` as administrator".into(),
        DNS_PORT => INSTALL.into(),
        _ => format!("have that resolver forward to {client}, if it does not already"),
    };
    row.with_problem(problem, fix)
}

/// Reports a problem only if the system asks the client. Otherwise the system's row has the cause.
fn docker(others: &[String], is_system_resolver: bool) -> Finding {
    if others.is_empty() {
        return Finding::new(&"Docker", &["asks the client"], None);
    }
    let others = others.join(", ");
    let row = Finding::new(&"Docker", &[&format!("asks {others}")], None);
    if !is_system_resolver {
        return row;
    }
    row.with_problem(
        format!("containers on the default bridge ask {others}, as they cannot reach loopback"),
        format!(
            "add \"{DOCKER_BRIDGE}:53\" to listen.dns, set \"dns\": [\"{DOCKER_BRIDGE}\"] in \
             {DOCKER_CONFIG}, and restart both"
        ),
    )
}

/// Returns the resolvers that a container on Docker's default bridge is given.
fn docker_resolvers(host: &Host) -> Vec<String> {
    let config: Value = serde_json::from_str(&host.read(DOCKER_CONFIG)).unwrap_or_default();
    let configured = config["dns"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let mut servers: Vec<_> = configured.map(String::from).collect();
    if servers.is_empty() {
        servers = name_servers(host, RESOLV_CONF);
        if servers == [RESOLVED_STUB] {
            servers = name_servers(host, RESOLVED_UPSTREAMS);
        }
        servers.retain(|server| !server.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()));
    }
    if servers.is_empty() { vec!["Google's 8.8.8.8".into()] } else { servers }
}
