"""Pairs our programs with others'.

HAProxy acts as a relay, doh-proxy before Unbound as a target, and three web servers as the reverse
proxy in front of our relay.
"""

import shutil
import subprocess

from lib.lab import (
    CLIENT,
    OUTBOUND,
    RELAY,
    TARGET,
    UNBOUND,
    Lab,
    ask,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.zones import Zone, serve

BEHIND_PROXY = ("127.0.0.1", 8080)


def start_haproxy(lab: Lab, protocol: str) -> subprocess.Popen[bytes]:
    rules = f"""
    http-request deny deny_status 405 unless METH_POST
    http-request set-uri %[url_param(targetpath),url_dec]
    server target {text(TARGET)} ssl ca-file ca.pem sni str(target.example) alpn h2
    """
    return lab.start_haproxy("relay", RELAY, rules.strip(), protocol)


def start_doh_proxy(lab: Lab) -> subprocess.Popen[bytes]:
    options = f"-l {text(TARGET)} -u {text(UNBOUND)} -i target.pem -I target.key"
    return lab.start(TARGET, "doh-proxy", *options.split())


def start_nginx_in_front(lab: Lab) -> subprocess.Popen[bytes]:
    config = f"""daemon off;
    pid nginx.pid;
    events {{}}
    http {{
        access_log off;
        server {{
            listen {text(RELAY)} ssl http2;
            ssl_certificate relay.pem;
            ssl_certificate_key relay.key;
            location / {{
                proxy_pass http://{text(BEHIND_PROXY)};
                proxy_http_version 1.1;
                proxy_set_header Upgrade $http_upgrade;
                proxy_set_header Connection $http_connection;
            }}
        }}
    }}"""
    path = lab.write("nginx.conf", config)
    return lab.start(RELAY, "nginx", "-e", "stderr", "-p", str(lab.folder), "-c", path)


def start_caddy_in_front(lab: Lab) -> subprocess.Popen[bytes]:
    config = f"""{{
        admin off
        auto_https off
    }}
    relay.example:{RELAY[1]} {{
        bind {RELAY[0]}
        tls relay.pem relay.key
        reverse_proxy {text(BEHIND_PROXY)}
    }}"""
    lab.write("Caddyfile", config)
    return lab.start(RELAY, "env", f"HOME={lab.folder}", "caddy", "run")


def start_haproxy_in_front(lab: Lab) -> subprocess.Popen[bytes]:
    return lab.start_haproxy("relay", RELAY, f"server relay {text(BEHIND_PROXY)}", "h2,http/1.1")


def check_tunnel_through_web_servers(lab: Lab) -> None:
    """With `key_fetch = "relay"` and no saved key, an answer proves that the tunnel works."""
    config = f"""
    listen = {{ https = [], http = ["{text(BEHIND_PROXY)}"] }}
    targets.private_networks = ["{TARGET[0]}"]
    """
    for name, start in [
        ("nginx", start_nginx_in_front),
        ("caddy", start_caddy_in_front),
        ("haproxy", start_haproxy_in_front),
    ]:
        shutil.rmtree(lab.folder / "client-state", ignore_errors=True)
        relay = lab.start_ours("relay", BEHIND_PROXY, config + OUTBOUND)
        web_server = start(lab)
        client = lab.start_client("relay")
        check_path(lab, f"our relay behind {name}", name)
        for process in (client, web_server, relay):
            stop(process)


def check_path(lab: Lab, path: str, label: str) -> None:
    secure = ("NOERROR", True, [f"{label}.wild.example. a 192.0.2.1"])
    lab.check(path, verdict(ask(CLIENT, f"{label}.wild.example")), secure)
    lab.check(path, verdict(ask(CLIENT, f"{label}.example")), ("NXDOMAIN", True, []))


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.start_unbound()
    target = start_doh_proxy(lab)
    for protocol in ("h2", "http/1.1"):
        relay, client = start_haproxy(lab, protocol), lab.start_client("auto")
        check_path(lab, f"HAProxy ({protocol}) to doh-proxy", "first")
        # doh-proxy makes a new key each time that it starts.
        stop(target)
        target = start_doh_proxy(lab)
        check_path(lab, f"HAProxy ({protocol}) to doh-proxy, with a new key", "second")
        stop(client)
        stop(relay)

    relay, client = lab.start_relay(), lab.start_client("relay")
    check_path(lab, "our relay to doh-proxy", "third")
    for process in (client, relay, target):
        stop(process)

    lab.start_target()
    check_tunnel_through_web_servers(lab)
    start_haproxy(lab, "h2")
    lab.start_client("direct")
    check_path(lab, "HAProxy to our target", "fourth")
