"""Tests forwarding rules to Unbound over each transport, and downloads of block lists."""

import gzip
import signal
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import ClassVar

from lib.lab import (
    FORWARDER,
    TARGET_DNS,
    UNBOUND,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.zones import Zone, serve, spoil_signature

MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


def check_forwarding(lab: Lab, upstreams: list[str]) -> None:
    def check(name: str, wanted: tuple[str, bool]) -> None:
        lab.check(f"{upstreams} {name}", verdict(ask(FORWARDER, name))[:2], wanted)

    encrypted = f"""interface: {UNBOUND[0]}@853
    interface: {UNBOUND[0]}@443
    tls-service-key: "{lab.folder}/unbound.key"
    tls-service-pem: "{lab.folder}/unbound.pem"
    """
    unbound = lab.start_unbound(encrypted)
    forwarder = lab.start_forwarder(upstreams)
    check("a.wild.example", ("NOERROR", True))
    check("none.example", ("NXDOMAIN", True))
    check("bad.example", ("SERVFAIL", False))
    # The connections that the forwarder keeps are dead after this.
    stop(unbound)
    unbound = lab.start_unbound(encrypted)
    check("b.wild.example", ("NOERROR", True))
    stop(unbound)
    check("c.wild.example", ("SERVFAIL", False))
    stop(forwarder)


class BlockListServer(BaseHTTPRequestHandler):
    body = b"||ads.wild.example^\n"
    missing_bytes = 0
    statuses: ClassVar[list[int]] = []

    def do_GET(self) -> None:
        is_known = self.headers["If-Modified-Since"] == MODIFIED and not self.missing_bytes
        content = self.body if self.missing_bytes else gzip.compress(self.body)
        self.statuses.append(304 if is_known else 200)
        self.send_response_only(self.statuses[-1])
        if not is_known:
            self.send_header("Last-Modified", MODIFIED)
            self.send_header("Content-Length", str(len(content) + self.missing_bytes))
        if not is_known and not self.missing_bytes:
            self.send_header("Content-Encoding", "gzip")
        self.end_headers()
        self.wfile.write(b"" if is_known else content)


def check_downloads(lab: Lab) -> None:
    def blocked() -> list[str]:
        names = ["ads.wild.example", "new.wild.example"]
        return [name for name in names if verdict(ask(TARGET_DNS, name))[0] == "NXDOMAIN"]

    server = HTTPServer((UNBOUND[0], 443), BlockListServer)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(lab.folder / "unbound.pem", lab.folder / "unbound.key")
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    config = f'filter.block = ["https://{UNBOUND[0]}/list"]'
    target = lab.start_target(config)
    lab.check("a list is downloaded", eventually(blocked), True)
    target.send_signal(signal.SIGHUP)
    lab.check(
        "a conditional request", eventually(lambda: BlockListServer.statuses == [200, 304]), True
    )

    BlockListServer.body = b"new.wild.example\n"
    BlockListServer.missing_bytes = 100
    target.send_signal(signal.SIGHUP)
    lab.check(
        "a truncated download is logged",
        eventually(lambda: "last good copy" in lab.log(target)),
        True,
    )
    lab.check("a truncated download changes nothing", blocked(), ["ads.wild.example"])
    stop(target)
    server.shutdown()
    server.server_close()
    lab.start_target(config)
    lab.check("an offline start", blocked(), ["ads.wild.example"])


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1", "bad A 192.0.2.2"], "ED25519")
    example.damage = spoil_signature("bad.example.", "A")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    for upstream in [text(UNBOUND), f"tcp://{text(UNBOUND)}", f"tls://{UNBOUND[0]}"]:
        check_forwarding(lab, [upstream])
    check_forwarding(lab, ["127.0.0.9", f"https://{UNBOUND[0]}/dns-query"])
    check_downloads(lab)
