"""The date, keys and configurations under which the samples in released/state were written.

A sample is of use only in the setting that it came from: a saved cache expires, and a trust
anchor's state belongs to certain keys. So none of the values here may change.
"""

import base64
import os
import subprocess
import time
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from lib.lab import CLIENT, TARGET_DNS, Lab, text

Process = subprocess.Popen[bytes]
# Seconds since 1970.
NOW = 1_800_000_000
# Each has the key FIRST_KEY as its configured trust anchor.
ANCHORED_ZONES = ("rolled.example.", "revoked.example.", "pending.example.")
FIRST_KEY, SECOND_KEY = 1, 2
KEY_SIGNING_FLAGS = 257
ADMIN = ("127.0.0.1", 9101)

SERVER_LIST = """[[lists]]
sources = ["https://lists.example/odoh.md"]
minisign_key = "RWRzYW1wbGVzIe1JKMYo0cLG6ukDOJBZlWEpWSc6XGP5NjbBRhSshzfR"
"""
SAVES_AND_VALIDATES = """cache.persist = true
dnssec = { validate = true, trust_anchors = ["anchors.ds"] }
"""
PATH = """relays = [{ url = "https://relay.example/proxy" }]
targets = [{ url = "https://target.example/dns-query" }]
"""


def freeze_clock(now: int = NOW) -> None:
    """Stops the wall clock of every program that is started from here on."""
    os.environ.update(
        LD_PRELOAD=str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        FAKETIME=time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(now)),
        FAKETIME_DONT_FAKE_MONOTONIC="1",
        TZ="UTC",
    )


def write_key(lab: Lab, zone: str, number: int, flags: int = KEY_SIGNING_FLAGS) -> str:
    """Writes the Ed25519 key with this number as ldns wants it. Returns the files' stem."""
    private = bytes([number]) * 32
    public = Ed25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()
    stem = f"K{zone}{number}-{flags}"
    lab.write(f"{stem}.key", f"{zone} IN DNSKEY {flags} 3 15 {base64.b64encode(public).decode()}\n")
    head = "Private-key-format: v1.2\nAlgorithm: 15 (ED25519)\n"
    lab.write(f"{stem}.private", f"{head}PrivateKey: {base64.b64encode(private).decode()}\n")
    return stem


def write_anchors(lab: Lab) -> None:
    keys = [f"{write_key(lab, zone, FIRST_KEY)}.key" for zone in ANCHORED_ZONES]
    lab.write("anchors.ds", "".join(lab.run("ldns-key2ds", "-n", "-2", key) + "\n" for key in keys))


def start_target(lab: Lab, extra: str = "") -> Process:
    """Starts a target that validates from `anchors.ds`, and listens at the usual addresses."""
    config = f"""{extra}
    listen = {{ https = ["{TARGET_DNS[0]}:443"], dns = ["{text(TARGET_DNS)}"] }}
    tls = {{ cert = "target.pem", key = "target.key" }}
    [resolver]
    root_hints = "root.hints"
    trust_anchors = ["anchors.ds"]
    query_loopback = true
    """
    return lab.start_ours("target", TARGET_DNS, config)


def start_client(lab: Lab, extra: str, hosts: dict[str, str]) -> Process:
    """Starts a client that can look up no host, and knows only the addresses in `hosts`."""
    pinned = ", ".join(f'"{host}" = ["{address}"]' for host, address in hosts.items())
    lab.write("resolv.conf", "nameserver 192.0.2.53\n")
    config = f"""listen = {{ dns = ["{text(CLIENT)}"], admin = ["{text(ADMIN)}"] }}
    outbound = {{ ca_files = ["ca.pem"], bootstrap = [], hosts = {{ {pinned} }} }}
    network.resolver_files = ["resolv.conf"]
    {extra}"""
    return lab.start_ours("client", ADMIN, config)
