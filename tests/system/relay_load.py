"""Opens 5,000 idle or trickling connections to the relay while one source floods it.

An ordinary client must be served throughout, and the relay must stay under 150 MiB.
"""

from __future__ import annotations

import re
import resource
import socket
import ssl
import threading
import time
import urllib.request
from collections import Counter
from contextlib import suppress
from pathlib import Path

from lib.lab import CLIENT, RELAY, ask, open_lab, verdict
from lib.zones import Zone, serve

CONNECTIONS = 5000
QUERIES = 200
FLOOD_REQUESTS = 20_000
LIMIT_MIB = 150
# HTTP/2 frames: the preface with SETTINGS, a whole GET, the head of a POST, and a byte of its body.
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes.fromhex("000000040000000000")
GET = bytes.fromhex("000006010500000001 828784010172")
OPEN_POST = bytes.fromhex("000006010400000001 838784010172")
BODY_BYTE = bytes.fromhex("000001000000000001 00")

# The protocol, the first bytes, and what follows from time to time.
KINDS = [
    ("h2", PREFACE + GET, b""),
    ("h2", PREFACE + OPEN_POST, BODY_BYTE),
    ("http/1.1", b"GET / HTTP/1.1\r\n\r\n", b""),
    ("http/1.1", b"POST / HTTP/1.1\r\nX: ", b"x"),
]


def connect(source: str, protocol: str) -> ssl.SSLSocket:
    plain = socket.create_connection(RELAY, timeout=30, source_address=(source, 0))
    return contexts[protocol].wrap_socket(plain, server_hostname="relay.example")


def flood(statuses: Counter[bytes]) -> None:
    with connect("127.0.0.9", "http/1.1") as stream, stream.makefile("rb") as reader:
        for _ in range(FLOOD_REQUESTS // 50):
            stream.sendall(b"GET /proxy HTTP/1.1\r\n\r\n" * 50)
            for _ in range(50):
                statuses[reader.readline().split()[1]] += 1
                while reader.readline().strip():
                    pass


with open_lab() as lab:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    serve(lab, Zone(".", [], "ED25519", children=[Zone("example.", ["* A 192.0.2.1"])]))
    lab.make_certificates()
    contexts = {
        name: ssl.create_default_context(cafile=lab.folder / "ca.pem")
        for name in ("h2", "http/1.1")
    }
    for name, context in contexts.items():
        context.set_alpn_protocols([name])
    lab.start_target()
    # By default the tricklers would be dropped before the last of them has connected.
    relay = lab.start_relay(
        'limits = { read_timeout = "5m", idle_timeout = "5m" }\nlisten.admin = ["127.0.0.1:9102"]'
    )

    held = []
    for number in range(CONNECTIONS):
        protocol, first, later = KINDS[number % len(KINDS)]
        held.append((connect(f"127.0.9.{number % 250 + 1}", protocol), later))
        held[-1][0].sendall(first)
    statuses: Counter[bytes] = Counter()
    flooder = threading.Thread(target=flood, args=(statuses,))
    flooder.start()
    lab.start_client("relay")
    times = []
    answered = 0
    for number in range(QUERIES):
        for stream, later in held[number % 50 :: 50]:
            with suppress(OSError):
                stream.sendall(later)
        started = time.monotonic()
        answered += verdict(ask(CLIENT, f"n{number}.example"))[0] == "NOERROR"
        times.append(1000 * (time.monotonic() - started))
    flooder.join()

    with urllib.request.urlopen("http://127.0.0.1:9102/metrics") as metrics:
        [still_open] = re.findall(r"^odoh_http_connections (\d+)", metrics.read().decode(), re.M)
    [peak] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{relay.pid}/status").read_text())
    print(f"{still_open} connections, peak {int(peak) // 1024} MiB; flood: {dict(statuses)}")
    print(f"{answered} of {QUERIES} queries answered, median {sorted(times)[QUERIES // 2]:.1f} ms")
    lab.check("the connection limit was reached", int(still_open) > 3000, True)
    lab.check("the flood was limited", statuses[b"429"] > 0, True)
    lab.check("the ordinary client was served", answered, QUERIES)
    lab.check(f"under {LIMIT_MIB} MiB", int(peak) < LIMIT_MIB * 1024, True)
