//! A `dnscrypt-proxy.toml` and the files that it names, and the names that users paste.

use odoh_daemon::ConfigFile;

/// The line between the configuration and the text of its other files.
const SEPARATOR: &str = "\n---\n";

/// Checks that the new configuration is TOML, and that no user's text has added a section to it.
pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = odoh_dns_service::name_or_url(&text);
    let (old, other_files) = text.split_once(SEPARATOR).unwrap_or((&text, ""));
    let Some(new) = odoh_client::fuzzing::import(old, other_files) else { return };
    let new: serde_json::Value = ConfigFile::new("new".as_ref(), &new).parse().unwrap();
    let sections =
        "listen tls outbound dns64 privacy filter local cache relays targets lists routes";
    for section in new.as_object().unwrap().keys() {
        assert!(sections.split(' ').any(|known| known == section));
    }
}

/// Returns a file that uses each kind of setting, and a URL.
pub fn seeds() -> Vec<Vec<u8>> {
    let old = r#"listen_addresses = [':53']
server_names = ['own', 'odoh-a']
odoh_servers = true
bootstrap_resolvers = ['192.0.2.9:53']
blocked_query_response = 'a:0.0.0.0,aaaa:::'
forwarding_rules = 'forward.txt'
cache_size = 4096
blocked_names.blocked_names_file = "a\"b.txt"
static.own.stamp = 'sdns://BQcAAAAAAAAACXQuZXhhbXBsZQovZG5zLXF1ZXJ5'
anonymized_dns.routes = [{ server_name = '*', via = ['*'] }]
sources.odoh = { urls = ['https://a.example/l.md'], cache_file = 'l.md', minisign_key = 'k' }"#;
    let other =
        "## odoh-a\nsdns://BQcAAAAAAAAACXQuZXhhbXBsZQovZG5zLXF1ZXJ5\nlan $DHCP,[::1],$BOOTSTRAP";
    vec![[old, other].join(SEPARATOR).into(), "https://u:p@ads.example:8443/x.js?a#b".into()]
}
