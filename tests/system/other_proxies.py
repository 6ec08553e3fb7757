"""Pairs our programs with others'.

HAProxy acts as a relay, doh-proxy before Unbound as a target, and three web servers as the reverse
proxy in front of ours. nginx and Caddy run the examples in deploy/.
"""

import shutil
import subprocess
from collections.abc import Callable

from lib.lab import (
    CLIENT,
    OUTBOUND,
    PROJECT,
    RELAY,
    RESOLVER,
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

FRONT = {"relay": RELAY, "target": TARGET}
BEHIND_PROXY = {"relay": ("127.0.0.1", 8080), "target": ("127.0.0.1", 8081)}
# The address from which a marked request comes. It must reach the daemons, and no log.
MARKED = "127.0.77.7"
Process = subprocess.Popen[bytes]


def start_haproxy(lab: Lab, protocol: str) -> Process:
    rules = f"""
    http-request deny deny_status 405 unless METH_POST
    http-request set-uri %[url_param(targetpath),url_dec]
    server target {text(TARGET)} ssl ca-file ca.pem sni str(target.example) alpn h2
    """
    return lab.start_haproxy("relay", RELAY, rules.strip(), protocol)


def start_doh_proxy(lab: Lab) -> Process:
    options = f"-l {text(TARGET)} -u {text(UNBOUND)} -i target.pem -I target.key"
    return lab.start(TARGET, "doh-proxy", *options.split())


def start_nginx_in_front(lab: Lab, role: str) -> Process:
    site = (PROJECT / f"deploy/nginx/{role}.conf").read_text()
    site = site.replace("listen 443", f"listen {text(FRONT[role])}").replace("listen [::]", "#")
    site = site.replace("/etc/ssl/odoh/", "").replace(".example.org", ".example")
    # Debian's own nginx.conf turns both logs on.
    config = f"daemon off; pid {role}.pid; events {{}} http {{ access_log {role}.access; {site} }}"
    path = lab.write(f"{role}.nginx", config)
    return lab.start(FRONT[role], "nginx", "-e", "stderr", "-p", str(lab.folder), "-c", path)


def start_caddy_in_front(lab: Lab, role: str) -> Process:
    config = (PROJECT / f"deploy/caddy/{role}.Caddyfile").read_text()
    config = config.replace("\n{\n", "\n{\nadmin off\nauto_https off\n")
    site = f"{role}.example:443 {{\nbind {FRONT[role][0]}\ntls {role}.pem {role}.key"
    path = lab.write(f"Caddyfile.{role}", config.replace(f"{role}.example.org {{", site))
    return lab.start(FRONT[role], "env", f"HOME={lab.folder}", "caddy", "run", "--config", path)


def start_haproxy_in_front(lab: Lab, role: str) -> Process:
    rules = f"option forwardfor\nserver {role} {text(BEHIND_PROXY[role])}"
    return lab.start_haproxy(role, FRONT[role], rules, "h2,http/1.1")


def start_behind_proxy(lab: Lab, role: str) -> Process:
    """The daemon admits loopback's first addresses, and so not a marked request."""
    keys = {
        "relay": f'targets.private_networks = ["{TARGET[0]}"]',
        "target": f'listen.query_path = "/odoh/query"{RESOLVER}',
    }
    config = f"""
    listen.https = []
    listen.http = ["{text(BEHIND_PROXY[role])}"]
    proxy.forwarded_for_networks = ["127.0.0.1"]
    access.networks = ["127.0.0.0/24"]
    {keys[role]}
    """
    return lab.start_ours(role, BEHIND_PROXY[role], config + OUTBOUND)


def marked_status(lab: Lab, role: str, path: str = "/") -> str:
    """Asks from the marked address, while claiming to be another."""
    return lab.run(
        *("curl", "--silent", "--noproxy", "*", "--cacert", "ca.pem", "--interface", MARKED),
        *("--connect-to", f"::{text(FRONT[role])}", "--header", "X-Forwarded-For: 127.0.0.9"),
        *("--output", "/dev/null", "--write-out", "%{http_code}", f"https://{role}.example{path}"),
    )


def check_behind(lab: Lab, name: str, start: Callable[[Lab, str], Process]) -> None:
    """With `key_fetch = "relay"` and no saved key, an answer proves that the tunnel works."""
    shutil.rmtree(lab.folder / "client-state", ignore_errors=True)
    daemons = [start_behind_proxy(lab, role) for role in FRONT]
    web_servers = [start(lab, role) for role in FRONT]
    client = lab.start_client("relay", path="/odoh/query")
    check_path(lab, f"our relay and target behind {name}", name)
    for role in FRONT:
        lab.check(f"{name}: the {role}'s /health", marked_status(lab, role, "/health"), "200")
        lab.check(f"{name}: the {role} sees the real address", marked_status(lab, role), "403")
    for process in (client, *daemons):
        stop(process)
    statuses = {marked_status(lab, role)[0] for role in FRONT}
    lab.check(f"{name} fails without the daemons", statuses, {"5"})
    for process in web_servers:
        stop(process)
    logs = [*map(lab.log, web_servers), *(log.read_text() for log in lab.folder.glob("*.access"))]
    lab.check(f"{name} logs no address", [log for log in logs if MARKED in log], [])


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

    check_behind(lab, "nginx", start_nginx_in_front)
    check_behind(lab, "caddy", start_caddy_in_front)
    check_behind(lab, "haproxy", start_haproxy_in_front)
    shutil.rmtree(lab.folder / "client-state")
    lab.start_target()
    start_haproxy(lab, "h2")
    lab.start_client("direct")
    check_path(lab, "HAProxy to our target", "fourth")
