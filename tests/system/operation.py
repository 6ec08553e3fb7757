"""Runs the daemons against HAProxy (PROXY protocol), openssl's keys and promtool."""

from __future__ import annotations

import http.client
import json
import signal
import socket
import ssl
import subprocess
import urllib.error
import urllib.request

from lib.lab import (
    BINARIES,
    CLIENT,
    RELAY,
    TARGET_DNS,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.zones import Zone, serve

BEHIND_PROXY = ("127.0.0.2", 8443)
ADMIN = {"client": 9101, "relay": 9102, "target": 9103}


def admin(role: str, path: str) -> tuple[int, str]:
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{ADMIN[role]}{path}", timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def check_key_formats(lab: Lab) -> None:
    for name, make in [
        ("PKCS#8", "genpkey -algorithm ed25519"),
        ("SEC1", "ecparam -name prime256v1 -genkey"),
        ("PKCS#1", "genrsa -traditional"),
    ]:
        lab.write("any.key", lab.run("openssl", *make.split()))
        lab.run(*"openssl req -x509 -subj /CN=any -key any.key -out any.pem".split())
        path = lab.write("any.toml", 'tls = { cert = "any.pem", key = "any.key" }')
        lab.check(
            name, lab.run(str(BINARIES / "odoh-relay"), "--config", path, "check"), f"{path}: ok"
        )


def check_proxy_protocol(lab: Lab, version: str) -> None:
    config = f"""
    listen.https = ["{text(BEHIND_PROXY)}"]
    tls = {{ cert = "made/relay.example.pem", key = "made/relay.example.key" }}
    proxy.protocol_networks = ["127.0.0.1"]
    access.networks = ["127.0.0.7"]"""
    relay = lab.start_ours("relay", BEHIND_PROXY, config)
    config = f"""listen relay
    mode tcp
    timeout connect 5s
    timeout client 30s
    timeout server 30s
    bind {text(RELAY)}
    server relay {text(BEHIND_PROXY)} {version}\n"""
    haproxy = lab.start(RELAY, "haproxy", "-db", "-f", lab.write("haproxy.cfg", config))
    context = ssl.create_default_context(cafile=lab.folder / "made/ca.pem")
    for source, status in [("127.0.0.7", 405), ("127.0.0.8", 403)]:
        plain = socket.create_connection(RELAY, timeout=10, source_address=(source, 0))
        connection = http.client.HTTPConnection("relay.example")
        connection.sock = context.wrap_socket(plain, server_hostname="relay.example")
        connection.request("GET", "/proxy")
        lab.check(f"{version} from {source}", connection.getresponse().status, status)
        connection.close()
    stop(haproxy)
    stop(relay)


def check_admin_and_reload(lab: Lab, daemons: dict[str, subprocess.Popen[bytes]]) -> None:
    for role in daemons:
        lab.check(f"{role} is ready", eventually(lambda: admin(role, "/readyz")[0] == 200), True)  # noqa: B023
    for role in ("target", "client"):
        name = f"{role}-blocked.wild.example"
        server = TARGET_DNS if role == "target" else CLIENT
        lab.check("before a reload", verdict(ask(server, name))[0], "NOERROR")
        lab.write(f"{role}.list", name)
        with (lab.folder / f"{role}.toml").open("a") as config:
            config.write(f'\n[filter]\nblock = ["{role}.list"]\n')
        daemons[role].send_signal(signal.SIGHUP)
        eventually(lambda: "reloaded" in lab.log(daemons[role]))  # noqa: B023
        lab.check(
            f"{role} blocks a cached name after it", verdict(ask(server, name))[0], "NXDOMAIN"
        )
    for role, daemon in daemons.items():
        metrics = admin(role, "/metrics")[1]
        linted = subprocess.run(
            ["promtool", "check", "metrics"], input=metrics.encode(), capture_output=True
        )
        lab.check(
            f"{role}'s metrics",
            (linted.returncode, linted.stderr, "_total{" in metrics),
            (0, b"", True),
        )
        lines = [json.loads(line) for line in lab.log(daemon).splitlines()]
        lab.check(
            f"{role} logs JSON", bool(lines) and all("message" in line for line in lines), True
        )


with open_lab() as lab:
    records = ["*.wild A 192.0.2.1"]
    serve(lab, Zone(".", [], "ED25519", children=[Zone("example.", records, "ED25519")]))
    lab.make_certificates()
    lab.run(str(BINARIES / "odoh-relay"), "make-certs", "--out", "made", "relay.example")
    keys = {role: f'listen.admin = ["127.0.0.1:{port}"]' for role, port in ADMIN.items()}
    target = lab.start_target(keys["target"])
    check_key_formats(lab)
    for version in ("send-proxy", "send-proxy-v2"):
        check_proxy_protocol(lab, version)
    relay, client = lab.start_relay(keys["relay"]), lab.start_client("relay", keys["client"])
    check_admin_and_reload(lab, {"client": client, "relay": relay, "target": target})
