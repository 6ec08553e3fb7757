"""pebble as a certificate authority, behind a front that can answer in its place.

The front also adds what this version of pebble lacks: profiles, and renewal information (RFC 9773).
"""

from __future__ import annotations

import base64
import json
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

from lib.lab import RELAY, TARGET_DNS, Address, Lab, stop, text
from lib.web import Request, Response, https_server, request

FRONT: Address = ("127.0.0.6", 443)
PEBBLE: Address = ("127.0.0.3", 14000)
MANAGEMENT: Address = ("127.0.0.3", 15000)
DIRECTORY = "https://ca.example/dir"
# Makes a daemon trust the front, and find it without DNS.
OUTBOUND = f'outbound = {{ ca_files = ["ca.pem"], hosts = {{ "ca.example" = ["{FRONT[0]}"] }} }}'


def problem(status: int, detail: str, retry_after: str | None = None) -> Response:
    body = {"type": "urn:ietf:params:acme:error:serverInternal", "detail": detail}
    headers = {"retry-after": retry_after} if retry_after else {}
    return Response(status, json.dumps(body).encode(), headers)


class Authority:
    def __init__(self) -> None:
        # Returns the response to give in pebble's place for a path, if there is one.
        self.instead: Callable[[str], Response | None] = lambda _: None
        # The certificates that should be renewed at once, by their IDs.
        self.is_urgent: Callable[[str], bool] = lambda _: False
        self.paths: list[str] = []
        self.orders: list[dict[str, Any]] = []
        self.root = request(MANAGEMENT, "GET /roots/0", has_tls=True).body.decode()

    def respond(self, asked: Request) -> Response:
        self.paths.append(asked.path)
        if asked.path == "/order-plz":
            payload = json.loads(asked.body)["payload"]
            self.orders.append(json.loads(base64.urlsafe_b64decode(payload + "==")))
        if replacement := self.instead(asked.path):
            return replacement
        if asked.path.startswith("/window/"):
            is_urgent = self.is_urgent(asked.path.removeprefix("/window/"))
            start = datetime.now(UTC) + timedelta(days=-1 if is_urgent else 9_999)
            window = {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()}
            return Response(200, json.dumps({"suggestedWindow": window}).encode())
        line = f"{asked.method} {asked.path}"
        got = request(PEBBLE, line, asked.body, asked.headers, has_tls=True)
        if asked.path == "/dir":
            more = {"renewalInfo": "https://ca.example/window", "meta": {"profiles": {"brief": ""}}}
            got.body = json.dumps({**json.loads(got.body), **more}).encode()
        if asked.path == "/order-plz" and "replaces" in self.orders[-1]:
            more = {"replaces": self.orders[-1]["replaces"]}
            got.body = json.dumps({**json.loads(got.body), **more}).encode()
        kept = ("content-type", "replay-nonce", "location")
        got.headers = {name: value for name, value in got.headers.items() if name in kept}
        return got

    def serial(self, host: str = "relay.example") -> int | None:
        """Returns the serial of the relay's certificate, if this CA has issued it for `host`."""
        context = ssl.create_default_context(cadata=self.root)
        try:
            with socket.create_connection(RELAY, timeout=10) as plain:
                with context.wrap_socket(plain, server_hostname=host) as secure:
                    return int(str((secure.getpeercert() or {})["serialNumber"]), 16)
        except OSError:
            return None


@contextmanager
def authority(lab: Lab, life: int = 7_776_000) -> Iterator[Authority]:
    """Runs a CA whose certificates last `life` seconds. It looks hosts up at the lab's target."""
    settings = {
        "listenAddress": text(PEBBLE),
        "managementListenAddress": text(MANAGEMENT),
        "certificate": "target.pem",
        "privateKey": "target.key",
        "tlsPort": RELAY[1],
        "certificateValidityPeriod": life,
    }
    config = lab.write("pebble.json", json.dumps({"pebble": settings}))
    environment = "PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0"
    command = f"env {environment} pebble -config {config} -dnsserver {text(TARGET_DNS)}"
    pebble = lab.start(MANAGEMENT, *command.split())
    front = Authority()
    try:
        with https_server(lab, "web", FRONT, front.respond):
            yield front
    finally:
        stop(pebble)
