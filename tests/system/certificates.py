"""Tests a relay's certificates: from ACME against pebble, from files, and the system's roots."""

from __future__ import annotations

import base64
import json
import re
import shutil
import ssl
import subprocess
import time

from lib.acme import DIRECTORY, OUTBOUND, Authority, authority, problem
from lib.lab import BINARIES, RELAY, TARGET, Address, Lab, eventually, open_lab, stop, text
from lib.web import Response, request
from lib.zones import Zone, serve

ADMIN: Address = ("127.0.0.1", 9102)
LISTEN = f'listen = {{ https = ["{text(RELAY)}"], admin = ["{text(ADMIN)}"] }}'
Process = subprocess.Popen[bytes]


def start(lab: Lab, *hosts: str, keys: str = "", is_new: bool = False) -> Process:
    if is_new:
        shutil.rmtree(lab.folder / "relay-state", ignore_errors=True)
    acme = f'[acme]\ndomains = {list(hosts)}\ndirectory = "{DIRECTORY}"\n{keys}'
    return lab.start_ours("relay", ADMIN, f"{LISTEN}\n{OUTBOUND}\n{acme}")


def readiness() -> tuple[int, str]:
    response = request(ADMIN, "GET /readyz")
    return response.status, response.body.decode().strip()


def seconds_left() -> float:
    metrics = request(ADMIN, "GET /metrics").body.decode()
    [expiry] = re.findall(r"^odoh_certificate_expiry_timestamp_seconds (\d+)", metrics, re.M)
    return int(expiry) - time.time()


def check_refusals(lab: Lab, ca: Authority) -> None:
    relay = start(lab, "elsewhere.example", is_new=True)
    lab.check("a failed validation is explained", lab.wait_for(relay, "could not validate"), True)
    lab.check("without a certificate", readiness(), (503, "there is no certificate yet"))
    stop(relay)

    for path, refusal, logged in [
        ("/dir", Response(503, b"<html>"), "next try in 15 s: API error: HTTP status 503"),
        ("/dir", problem(503, "under\nrepair", "9" * 30), "691200 s: API error: under repair"),
        ("/order-plz", problem(429, "too many", "122400"), "122400 s: API error: too many"),
    ]:
        ca.instead = {path: refusal}.get
        relay = start(lab, "relay.example", is_new=True)
        lab.check(logged, lab.wait_for(relay, logged), True)
        stop(relay)
    ca.paths.clear()
    relay = start(lab, "relay.example")
    waits = lab.wait_for(relay, "as the CA has asked")
    lab.check("Retry-After outlasts a restart", (waits, ca.paths), (True, []))
    stop(relay)


def check_resumed_order(lab: Lab, ca: Authority) -> None:
    ca.orders.clear()
    ca.instead = lambda path: problem(500, "mislaid") if path.startswith("/certZ") else None
    relay = start(lab, "relay.example", is_new=True)
    lab.wait_for(relay, "mislaid")
    relay.kill()
    ca.instead = lambda _: None
    relay = start(lab, "relay.example")
    lab.check("a finalized order is resumed", (eventually(ca.serial), len(ca.orders)), (True, 1))
    lab.check("with a certificate", (readiness(), seconds_left() > 7e6), ((200, "ready"), True))
    stop(relay)


def check_changes(lab: Lab, ca: Authority) -> None:
    """Starts from the certificate that the previous check has left."""
    ca.orders.clear()
    ca.paths.clear()
    relay = start(lab, "relay.example")
    first = ca.serial()
    eventually(lambda: any(path.startswith("/window/") for path in ca.paths))
    lab.check("it outlasts a restart", (bool(first), ca.orders), (True, []))
    stop(relay)

    relay = start(lab, "relay.example", "elsewhere.example")
    lab.wait_for(relay, "could not validate")
    lab.check("an added name that fails leaves the first served", ca.serial(), first)
    stop(relay)

    ca.orders.clear()
    ca.is_urgent = lambda _: True
    relay = start(lab, "relay.example")
    lab.check("the CA has it renewed early", eventually(lambda: ca.serial() != first), True)
    replaced = base64.urlsafe_b64decode(ca.orders[0]["replaces"].split(".")[1] + "==")
    lab.check("the order names the old certificate", int.from_bytes(replaced, "big"), first)
    eventually(lambda: lab.log(relay).count("got a certificate") == 2)
    time.sleep(3)
    lab.check("a CA that always says so causes no loop", len(ca.orders), 2)
    ca.is_urgent = lambda _: False
    stop(relay)

    relay = start(lab, RELAY[0], keys='profile = "long"')
    lab.check("an unknown profile", lab.wait_for(relay, r"It offers [\"brief\"]"), True)
    lab.check("with only an old host", readiness(), (503, "the certificate is for other hosts"))
    stop(relay)
    relay = start(lab, RELAY[0], keys='profile = "brief"')
    lab.check("an IP certificate", eventually(lambda: ca.serial(RELAY[0])), True)
    lab.check("its profile", ca.orders[-1]["profile"], "brief")
    stop(relay)


def check_expiry(lab: Lab, ca: Authority) -> None:
    relay = start(lab, "relay.example", is_new=True)
    eventually(ca.serial)
    first = ca.serial()
    lab.check("it is renewed", eventually(lambda: ca.serial() not in (first, None)), True)
    ca.instead = lambda _: problem(503, "down")
    expired = (503, "the certificate has expired")
    lab.check("/readyz after the expiry", eventually(lambda: readiness() == expired), True)
    health = request(RELAY, "GET /health").status
    lab.check("/health and the metric", (health, seconds_left() < 0), (503, True))
    stop(relay)

    def refuse_the_added_name(path: str) -> Response | None:
        is_refused = path == "/order-plz" and len(ca.orders[-1]["identifiers"]) > 1
        return problem(429, "paused", "86400") if is_refused else None

    ca.instead = refuse_the_added_name
    relay = start(lab, "relay.example", "elsewhere.example")
    lab.check("a refused name does not keep the other from renewal", eventually(ca.serial), True)
    first = ca.serial()
    lab.check("nor from the next", eventually(lambda: ca.serial() not in (first, None)), True)
    stop(relay)


def check_files(lab: Lab) -> None:
    """Each certificate has the same size and time as the one before, as after `cp -p`."""

    def replace_folder(host: str, *clock: str) -> str:
        (lab.folder / "next").mkdir()
        make = "openssl req -x509 -nodes -days 2 -newkey ed25519 -keyout next/key -out next/cert"
        lab.run(*clock, *make.split(), "-subj", f"/CN={host}")
        lab.run("touch", "--date=@1", "next/key", "next/cert")
        shutil.rmtree(lab.folder / "certs", ignore_errors=True)
        (lab.folder / "next").rename(lab.folder / "certs")
        return (lab.folder / "certs/cert").read_text()

    tls = 'tls = { cert = "certs/cert", key = "certs/key" }'
    replace_folder("a", "faketime", "+1 day")
    relay = lab.start_ours("relay", ADMIN, f"{LISTEN}\n{tls}")
    lab.check("a future certificate", readiness(), (503, "the certificate is not valid yet"))
    for host in "bc":
        valid = replace_folder(host)
        is_served = eventually(lambda: ssl.get_server_certificate(RELAY) == valid)  # noqa: B023
        lab.check("a replaced folder is taken up", (is_served, readiness()[0]), (True, 200))
    replace_folder("d", "faketime", "-9 days")
    lab.wait_for(relay, "in the new files, the certificate has expired")
    lab.check("an expired replacement is not", ssl.get_server_certificate(RELAY), valid)
    stop(relay)


def check_system_roots(lab: Lab) -> None:
    shutil.copy(lab.folder / "certs/cert", lab.folder / "roots.pem")
    config = f"""{LISTEN}
    tls = {{ cert = "relay.pem", key = "relay.key" }}
    targets.private_networks = ["{TARGET[0]}"]
    outbound.hosts = {{ "target.example" = ["{TARGET[0]}"] }}"""
    command = [str(BINARIES / "odoh-relay"), "--config", lab.write("relay.toml", config)]
    relay = lab.start(ADMIN, "env", "-u", "SSL_CERT_DIR", "SSL_CERT_FILE=roots.pem", *command)
    line = "GET /proxy?targethost=target.example&targetpath=/.well-known/odohconfigs"
    statuses = {request(RELAY, line).status for _ in range(20)}
    logged = lab.log(relay).count("cannot reach target.example: its certificate is not trusted")
    lab.check(
        "an untrusted next hop is logged, with a limit", (statuses, 1 <= logged <= 6), ({502}, True)
    )
    shutil.copy(lab.folder / "ca.pem", lab.folder / "roots.pem")
    lab.check(
        "a new root is taken up", eventually(lambda: request(RELAY, line).status == 200), True
    )
    stop(relay)


def check_unusable_key_set(lab: Lab, ca: Authority) -> None:
    keys = {"keys": [{"kty": "RSA", "kid": "old", "n": "AQAB", "e": "AQAB"}]}
    ca.instead = {"/jwks": Response(200, json.dumps(keys).encode())}.get
    config = f"""{LISTEN}\n{OUTBOUND}
    tls = {{ cert = "relay.pem", key = "relay.key" }}
    access.jwt = {{ jwks_url = "https://ca.example/jwks", issuer = "ca", audiences = ["app"] }}"""
    relay = lab.start_ours("relay", ADMIN, config)
    is_logged = lab.wait_for(relay, "has no usable key, so every token is refused")
    lab.check(
        "an RSA key set", (is_logged, readiness()), (True, (503, "the JWKS has no usable key"))
    )
    stop(relay)


with open_lab() as lab:
    records = [f"relay A {RELAY[0]}", "elsewhere A 127.0.0.9"]
    serve(lab, Zone(".", [], "ED25519", children=[Zone("example.", records, "ED25519")]))
    lab.make_certificates()
    lab.start_target()
    with authority(lab) as ca:
        check_refusals(lab, ca)
        check_resumed_order(lab, ca)
        check_changes(lab, ca)
        check_unusable_key_set(lab, ca)
    with authority(lab, life=9) as ca:
        check_expiry(lab, ca)
    check_files(lab)
    check_system_roots(lab)
