//! Fuzzes URLs, proxies, listen addresses, NAT64 prefixes, and the query strings that give a relay
//! its path or its tunnel.

use odoh_formats::Nat64Prefix;
use odoh_transport::client::Proxy;
use odoh_transport::listen::ListenAddress;
use odoh_transport::{Authority, RelayPath, Url};

/// The most further relays in a path. It is small, so that the fuzzer often exceeds it.
const MAX_RELAYS: usize = 3;

/// Checks that a URL survives formatting, and that the next relay sees the rest of the same path.
pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(url) = text.parse::<Url>() {
        assert_eq!(url.to_string().parse(), Ok(url));
    }
    if let Ok(proxy) = text.parse::<Proxy>() {
        let shown = proxy.to_string();
        assert_eq!(shown.parse::<Proxy>().unwrap().to_string(), shown);
        assert!(!shown.contains('@'), "credentials are never shown");
    }
    if let Ok(address) = text.parse::<ListenAddress>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    if let Ok(prefix) = text.parse::<Nat64Prefix>() {
        let [known, _] = Nat64Prefix::WELL_KNOWN_ADDRESSES;
        assert_eq!(prefix.extract(prefix.embed(known)), Some(known));
        assert!(Nat64Prefix::discover(prefix.embed(known)).is_some());
    }
    if let Some(Ok(target)) = Authority::of_key_tunnel(&text) {
        let url = "https://relay.example".parse::<Url>().unwrap().key_tunnel_to(&target);
        assert_eq!(Authority::of_key_tunnel(url.path.query().unwrap()), Some(Ok(target)));
    }
    let Ok(mut path) = RelayPath::parse(&text, MAX_RELAYS) else { return };
    assert!(path.relays.len() <= MAX_RELAYS && path.target.path.query().is_none());
    // The next relay must parse the same path, without itself.
    let next = path.next_hop();
    if !path.relays.is_empty() {
        assert_eq!(path.relays.remove(0).authority, next.authority);
        let remaining = RelayPath::parse(next.path.query().unwrap(), MAX_RELAYS);
        assert_eq!(remaining, Ok(path));
    }
}

/// Returns URLs, and query strings with and without further relays.
pub fn seeds() -> Vec<Vec<u8>> {
    [
        "https://Relay.example.:8443/proxy?a=b",
        "https://[2001:db8::1]/",
        "https://bücher.example",
        "socks5://me:p%40ss@[::1]:9050",
        "[fe80::1%eth0]:53",
        "64:ff9b:1::/48",
        "keytunnel=target.example%3A8443",
        "targethost=target.example&targetpath=%2Fdns-query",
        "targethost=[::1]:1&targetpath=/&relayhost[1]=a&relaypath[1]=/p&relayhost[2]=b&relaypath[2]=q",
    ].map(Vec::from).into()
}
