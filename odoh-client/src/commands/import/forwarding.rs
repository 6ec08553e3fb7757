//! Converts a file of forwarding rules into `[[routes]]`.

use odoh_dns_service::Server;
use odoh_policy::List;

use super::new_file::NewFile;
use super::old_file::OldFile;
use crate::toml_text::list;

const KEY: &str = "forwarding_rules";

/// Converts each line, such as `corp.example 10.0.0.1,10.0.0.2`. `$BOOTSTRAP` stands for `bootstrap`.
pub(super) fn convert(old: &mut OldFile<'_>, new: &mut NewFile, bootstrap: &[String]) {
    let Some(path) = old.take_path(&[KEY]) else { return };
    let text = match old.read(&path) {
        Ok(text) => text,
        Err(error) => return old.note(KEY, format!("LEFT OUT: {}: {error}", path.display())),
    };
    for (index, line) in text.lines().enumerate() {
        let rule = line.split('#').next().unwrap_or_default().trim();
        if rule.is_empty() {
            continue;
        }
        let place = format!("{}, line {}", path.display(), index + 1);
        let (name, servers) = rule.split_once(char::is_whitespace).unwrap_or((rule, ""));
        let name = name.strip_prefix("*.").unwrap_or(name);
        let mut upstreams = Vec::new();
        for server in servers.split(',').map(str::trim).filter(|server| !server.is_empty()) {
            match server {
                "$DHCP" => upstreams.push("network".into()),
                "$BOOTSTRAP" => upstreams.extend_from_slice(bootstrap),
                // An IPv6 address may be in brackets without having a port.
                _ => match resolver(server).or_else(|| resolver(server.trim_matches(['[', ']']))) {
                    Some(server) => upstreams.push(server),
                    None => old.note(&place, format!("the resolver {server:?} is left out")),
                },
            }
        }
        if upstreams.is_empty() || List::from_rules("", &[(0, name)]).is_err() {
            old.note(&place, "LEFT OUT: expected a domain and then its resolvers");
            continue;
        }
        // dnscrypt-proxy does not validate forwarded answers, and most such zones are private.
        let keys =
            [("names", list([name])), ("upstreams", list(upstreams)), ("validate", "false".into())];
        new.push("routes", &keys);
    }
}

fn resolver(text: &str) -> Option<String> {
    Server::try_from(text.to_owned()).ok().map(|_| text.into())
}
