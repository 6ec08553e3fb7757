"""Pairs our programs with others': HAProxy as a relay, doh-proxy before Unbound as a target."""

import subprocess

from lib.lab import CLIENT, RELAY, TARGET, UNBOUND, Lab, ask, open_lab, stop, text, verdict
from lib.zones import Zone, serve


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
    start_haproxy(lab, "h2")
    lab.start_client("direct")
    check_path(lab, "HAProxy to our target", "fourth")
