//! Converts the settings that map one to one: listeners, bootstrap, proxy, filters and cache.

use std::net::IpAddr;

use super::new_file::NewFile;
use super::old_file::OldFile;
use crate::toml_text::{list, quoted};

/// The KiB of cache for each entry that dnscrypt-proxy was allowed: enough for a signed answer.
const KIB_PER_ENTRY: u32 = 1;

/// Writes addresses to listen on. A bare port stands for every address.
fn addresses(old: Vec<String>) -> String {
    list(old.into_iter().flat_map(|address| match address.strip_prefix(':') {
        Some(port) => vec![format!("0.0.0.0:{port}"), format!("[::]:{port}")],
        None => vec![address],
    }))
}

pub(super) fn convert_listeners(old: &mut OldFile<'_>, new: &mut NewFile) {
    match old.take::<Vec<String>>(&["listen_addresses"]) {
        Some(listed) if listed.is_empty() => old.note(
            "listen_addresses",
            "is empty, as systemd supplies the socket. Port 53 on loopback is used instead",
        ),
        Some(listed) => new.set("listen", "dns", addresses(listed)),
        None => {}
    }
    let https = old.take::<Vec<String>>(&["local_doh", "listen_addresses"]);
    let Some(https) = https.filter(|listed| !listed.is_empty()) else { return };
    new.set("listen", "https", addresses(https));
    for (from, to) in [("cert_file", "cert"), ("cert_key_file", "key")] {
        if let Some(path) = old.take_path(&["local_doh", from]) {
            new.set("tls", to, quoted(path.display()));
        }
    }
    if old.take::<String>(&["local_doh", "path"]).is_some_and(|path| path != "/dns-query") {
        old.note("local_doh.path", "has no equivalent: DoH is served at /dns-query");
    }
}

/// Converts how servers are found and reached, and returns the bootstrap resolvers.
pub(super) fn convert_outbound(old: &mut OldFile<'_>, new: &mut NewFile) -> Vec<String> {
    let mut bootstrap: Vec<String> = Vec::new();
    for key in ["bootstrap_resolvers", "fallback_resolvers"] {
        bootstrap.extend(old.take::<Vec<_>>(&[key]).unwrap_or_default());
    }
    bootstrap.extend(old.take(&["fallback_resolver"]));
    // Without resolvers of its own, the built-in bootstrap ends with the network's.
    if !bootstrap.is_empty() {
        let uses_system = !old.take(&["ignore_system_dns"]).unwrap_or(false);
        let resolvers =
            bootstrap.iter().map(String::as_str).chain(uses_system.then_some("network"));
        new.set("outbound", "bootstrap", list(resolvers));
    }
    let mut take_url = |key| old.take::<String>(&[key]).filter(|url| !url.is_empty());
    let proxies: Vec<_> =
        [take_url("proxy"), take_url("http_proxy")].into_iter().flatten().collect();
    if let Some(proxy) = proxies.first() {
        new.set("outbound", "proxy", quoted(proxy));
    }
    if proxies.len() > 1 {
        old.note("http_proxy", "left out, as there can be one proxy, which `proxy` names");
    }
    if let Some(prefixes) = old.take::<Vec<String>>(&["dns64", "prefix"]) {
        prefixes.iter().take(1).for_each(|prefix| new.set("dns64", "prefix", quoted(prefix)));
        if prefixes.len() > 1 {
            old.note("dns64.prefix", "only the first prefix is used");
        }
    }
    match old.take::<String>(&["lb_strategy"]).as_deref() {
        Some("random") => new.set("privacy", "selection", quoted("random")),
        Some(_) => old.note("lb_strategy", "has no equivalent: see privacy.selection"),
        None => {}
    }
    bootstrap
}

pub(super) fn convert_filters(old: &mut OldFile<'_>, new: &mut NewFile) {
    let block = [
        ("blocked_names", "blocked_names_file", "dnscrypt"),
        ("blacklist", "blacklist_file", "dnscrypt"),
        ("blocked_ips", "blocked_ips_file", "addresses"),
        ("ip_blacklist", "blacklist_file", "addresses"),
    ];
    let allow = [
        ("allowed_names", "allowed_names_file", "dnscrypt"),
        ("whitelist", "whitelist_file", "dnscrypt"),
        ("allowed_ips", "allowed_ips_file", "addresses"),
    ];
    for (purpose, files) in [("block", &block[..]), ("allow", &allow[..])] {
        let source = |&(section, key, format): &(&str, &str, &str)| {
            let path = quoted(old.take_path(&[section, key])?.display());
            Some(format!("  {{ source = {path}, format = \"{format}\" }},\n"))
        };
        let sources: String = files.iter().filter_map(source).collect();
        if !sources.is_empty() {
            new.set("filter", purpose, format!("[\n{sources}]"));
        }
    }
    if old.take(&["block_ipv6"]) == Some(true) {
        new.set("filter", "block_aaaa", true);
    }
    convert_blocked_answer(old, new);
    if old.take(&["block_unqualified"]) == Some(false) {
        old.note(
            "block_unqualified",
            "has no equivalent: a single label is never sent to a target",
        );
    }
    if let Some(is_local) = old.take::<bool>(&["block_undelegated"]) {
        new.set("privacy", "keep_undelegated_local", is_local);
    }
    if let Some(path) = old.take_path(&["cloaking_rules"]) {
        new.set("local", "cloaking_files", list([path.display()]));
    }
    if let Some(seconds) = old.take::<u32>(&["cloak_ttl"]) {
        new.set("local", "ttl", quoted(format!("{seconds}s")));
    }
}

fn convert_blocked_answer(old: &mut OldFile<'_>, new: &mut NewFile) {
    const KEY: &str = "blocked_query_response";
    let Some(response) = old.take::<String>(&[KEY]) else { return };
    let is_null = |part: &str| {
        let address =
            part.split_once(':').map(|(_, address)| address.trim_matches([' ', '[', ']']));
        address.is_some_and(|text| text.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()))
    };
    if response.eq_ignore_ascii_case("refused") {
        new.set("filter", "blocked_answer", quoted("refused"));
    } else if response.split(',').all(is_null) {
        new.set("filter", "blocked_answer", quoted("null"));
    } else {
        old.note(KEY, "has no equivalent: a blocked name gets NXDOMAIN");
    }
}

pub(super) fn convert_cache(old: &mut OldFile<'_>, new: &mut NewFile) {
    if old.take(&["cache"]) == Some(false) {
        new.set("cache", "size", quoted("0"));
    } else if let Some(entries) = old.take::<u32>(&["cache_size"]) {
        new.set("cache", "size", quoted(format!("{}KiB", entries.saturating_mul(KIB_PER_ENTRY))));
    }
    for (from, to) in [
        ("cache_min_ttl", "min_ttl"),
        ("cache_max_ttl", "max_ttl"),
        ("cache_neg_max_ttl", "max_negative_ttl"),
    ] {
        if let Some(seconds) = old.take::<u32>(&[from]) {
            new.set("cache", to, quoted(format!("{seconds}s")));
        }
    }
}
