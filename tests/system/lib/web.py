"""An HTTP client that shows every response as it is, and HTTPS servers with scripted responses."""

from __future__ import annotations

import http.client
import ssl
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from lib.lab import Address, Lab

# The checks connect by address, and some run the daemons under another date than their own.
UNVERIFIED = ssl.create_default_context()
UNVERIFIED.check_hostname = False
UNVERIFIED.verify_mode = ssl.CERT_NONE


@dataclass
class Response:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


@dataclass
class Request:
    path: str
    body: bytes
    headers: dict[str, str]
    method: str


def request(
    at: Address,
    line: str,
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
    has_tls: bool = False,
) -> Response:
    """Sends a request such as `GET /metrics`, with TLS if the port is 443 or `has_tls` is set."""
    connection = (
        http.client.HTTPSConnection(*at, timeout=30, context=UNVERIFIED)
        if has_tls or at[1] == 443
        else http.client.HTTPConnection(*at, timeout=30)
    )
    method, path = line.split()
    with closing(connection):
        connection.request(method, path, body, dict(headers or {}))
        response = connection.getresponse()
        # A tunnel has no body, and stays open.
        content = b"" if method == "CONNECT" else response.read()
        fields = {name.lower(): value for name, value in response.getheaders()}
        return Response(response.status, content, fields)


@contextmanager
def canned_server(
    lab: Lab, host: str, at: Address, responses: Mapping[str, Response], otherwise: int = 404
) -> Iterator[list[Request]]:
    """Serves `responses` by path, and the status `otherwise` for the rest.

    It uses the certificate `HOST.pem`. Yields a list that grows by each request.
    """
    received: list[Request] = []

    def respond(asked: Request) -> Response:
        received.append(asked)
        return responses.get(asked.path, Response(otherwise))

    with https_server(lab, host, at, respond):
        yield received


@contextmanager
def https_server(
    lab: Lab, host: str, at: Address, respond: Callable[[Request], Response]
) -> Iterator[None]:
    """Answers each request with `respond`, under the certificate `HOST.pem`."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self) -> None:
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            headers = {name.lower(): value for name, value in self.headers.items()}
            response = respond(Request(self.path, body, headers, self.command))
            self.send_response_only(response.status)
            for name, value in response.headers.items():
                self.send_header(name, value)
            self.send_header("content-length", str(len(response.body)))
            self.send_header("connection", "close")
            self.end_headers()
            self.wfile.write(response.body)

        def handle(self) -> None:
            # A daemon may be stopped in mid-request.
            with suppress(OSError):
                super().handle()

        do_GET = do_HEAD = do_POST = do_CONNECT = respond

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(lab.folder / f"{host}.pem", lab.folder / f"{host}.key")
    with ThreadingHTTPServer(at, Handler) as server:
        server.socket = tls.wrap_socket(
            server.socket, server_side=True, do_handshake_on_connect=False
        )
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
