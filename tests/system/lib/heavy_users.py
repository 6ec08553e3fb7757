"""Users who keep many requests in flight, each from an address of its own."""

from __future__ import annotations

import socket
import ssl
import threading
from collections.abc import Iterable
from contextlib import suppress

from lib.lab import Address

# The HTTP/2 preface with an empty SETTINGS frame, and frame types and flags (RFC 9113).
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes.fromhex("000000040000000000")
DATA, HEADERS, WINDOW_UPDATE = 0, 1, 8
END_STREAM, END_HEADERS = 1, 4
# Fewer than the streams that a daemon allows on one connection.
STREAMS = 250

# The headers of a request, and its body.
Http2Request = tuple[dict[str, str], bytes]

HTTP2 = ssl.create_default_context()
HTTP2.check_hostname = False
HTTP2.verify_mode = ssl.CERT_NONE
HTTP2.set_alpn_protocols(["h2"])


def get(path: str) -> Http2Request:
    return {":method": "GET", ":scheme": "https", ":authority": "server", ":path": path}, b""


def post(path: str, media_type: str, body: bytes) -> Http2Request:
    return {**get(path)[0], ":method": "POST", "content-type": media_type}, body


def connect(authority: str) -> Http2Request:
    return {":method": "CONNECT", ":authority": authority}, b""


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return (
        len(payload).to_bytes(3, "big") + bytes([kind, flags]) + stream.to_bytes(4, "big") + payload
    )


def _encode(stream: int, request: Http2Request) -> bytes:
    """Encodes each header as an HPACK literal, which must be shorter than 127 bytes."""
    headers, body = request
    literals = (
        b"\0" + b"".join(bytes([len(t)]) + t.encode() for t in pair) for pair in headers.items()
    )
    frames = _frame(HEADERS, END_HEADERS, stream, b"".join(literals))
    is_tunnel = headers[":method"] == "CONNECT"
    return frames if is_tunnel else frames + _frame(DATA, END_STREAM, stream, body)


class HeavyUsers:
    """Holds connections open during a `with` block, and reads whatever comes."""

    def __init__(self) -> None:
        self.streams: list[socket.socket] = []

    def send(self, server: Address, source: str, requests: Iterable[Http2Request]) -> None:
        waiting = list(requests)
        for start in range(0, len(waiting), STREAMS):
            plain = socket.create_connection(server, timeout=30, source_address=(source, 0))
            stream = HTTP2.wrap_socket(plain)
            stream.sendall(PREFACE)
            _wait_for_window(stream)
            batch = enumerate(waiting[start : start + STREAMS])
            stream.sendall(b"".join(_encode(2 * n + 1, one) for n, one in batch))
            self.streams.append(stream)
            threading.Thread(target=_drain, args=(stream,), daemon=True).start()

    def __enter__(self) -> HeavyUsers:
        return self

    def __exit__(self, *_: object) -> None:
        for stream in self.streams:
            with suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)
            stream.close()


def _wait_for_window(stream: socket.socket) -> None:
    """The bodies exceed a connection's first window, which the server soon widens."""
    with stream.makefile("rb") as reader:
        while (head := reader.read(9))[3] != WINDOW_UPDATE:
            reader.read(int.from_bytes(head[:3], "big"))


def _drain(stream: socket.socket) -> None:
    with suppress(OSError, ValueError):
        while stream.recv(1 << 16):
            pass
