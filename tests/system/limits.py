"""Tries each size limit of the real programs, at it and far beyond it, under a memory cap.

Most limits on counts, rates and a resolver's work are in `cargo test`, which
`.ci/release capped_tests` repeats under a cap.
With `--optimised` it also loads the longest list, which an unoptimised program needs minutes for.
"""

import gzip
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from itertools import islice
from select import select

import dns.edns
import dns.message
import dns.query

from lib.lab import BINARIES, CLIENT, RELAY, TARGET, Address, Lab, eventually, open_lab, text
from lib.loads import MEDIA_TYPE, mebibytes
from lib.stream import is_answered
from lib.web import UNVERIFIED
from lib.zones import Zone, serve

KIB = 1 << 10
MIB = 1 << 20
HUGE = 64 * MIB
MAX_MIB = 100
DOT = (TARGET[0], 853)
PLAIN_RELAY = (RELAY[0], 80)
HTTP1_TARGET = (TARGET[0], 8443)


def exchange(at: Address, request: bytes) -> bytes:
    """Returns the start of the response, or nothing if the connection is closed first."""
    with UNVERIFIED.wrap_socket(socket.create_connection(at, timeout=20)) as stream:
        with suppress(ConnectionError, ssl.SSLError):
            stream.sendall(request)
        with suppress(ConnectionError, ssl.SSLError):
            return stream.recv(12)
    return b""


def post(at: Address, body: int = 100, header: int = 0, path: int = 10, port: int = 443) -> str:
    """Posts a query with parts of these sizes. Its key is unknown, so it gets 401 if it arrives."""
    sealed = b"\1\0\1k" + min(body - 6, 0xFFFF).to_bytes(2, "big") + bytes(body - 6)
    target_path = "/dns-query" if path == 10 else "/".ljust(path, "p")
    head = f"POST /dns-query?targethost=target.example:{port}&targetpath={target_path} HTTP/1.1\r\n"
    head += "host: a\r\n"
    head += f"content-type: {MEDIA_TYPE}\r\ncontent-length: {body}\r\nx: {'x' * header}\r\n\r\n"
    return exchange(at, head.encode() + sealed)[9:].decode() or "closed"


def check_requests(lab: Lab) -> None:
    for at in (RELAY, TARGET):
        for part, most, more, refusal in [
            ("body", 8 * KIB, 8 * KIB + 1, "413"),
            ("header", 16 * KIB - 256, 32 * KIB, "431"),
        ]:
            lab.check(f"{at}: the largest {part}", post(at, **{part: most}), "401")
            lab.check(f"{at}: a larger {part}", post(at, **{part: more}), refusal)
            lab.check(f"{at}: a huge {part}", post(at, **{part: HUGE}) in (refusal, "closed"), True)
    lab.check(
        "paths", [post(RELAY, path=size) for size in (255, 256, 15_000)], ["404", "400", "400"]
    )

    def is_answered_over_tls(size: int) -> bool:
        padding = dns.edns.GenericOption(dns.edns.OptionType.PADDING, bytes(size - 42))
        query = dns.message.make_query("localhost", "A", options=[padding]).to_wire(max_size=size)
        return bool(exchange(DOT, len(query).to_bytes(2, "big") + query))

    lab.check(
        "DoT",
        [is_answered_over_tls(size) for size in (8 * KIB, 8 * KIB + 1, 0xFFFF)],
        [True, False, False],
    )


def check_connections(lab: Lab) -> None:
    def is_served(stream: socket.socket) -> bool:
        with suppress(OSError, EOFError):
            stream.setblocking(False)
            return bool(
                dns.query.tcp(dns.message.make_query("localhost", "A"), "", timeout=5, sock=stream)
            )
        return False

    with ExitStack() as stack:
        streams = [stack.enter_context(socket.create_connection(CLIENT)) for _ in range(900)]
        lab.check("UDP beside 900 TCP connections", is_answered("crowded"), True)
        lab.check(
            "the 512th and the 900th",
            [is_served(streams[511]), is_served(streams[-1])],
            [True, False],
        )


def is_open(stream: socket.socket) -> bool:
    """Reads what has arrived, and returns whether the peer has yet to close."""
    stream.setblocking(False)
    try:
        while stream.recv(1 << 16):
            pass
    except (BlockingIOError, ssl.SSLWantReadError):
        return True
    except OSError:
        pass
    return False


def check_tunnels(lab: Lab) -> None:
    """The client has had the relay fetch the target's keys, so tunnels may lead there."""
    with ExitStack() as stack:
        statuses = {}
        for number in range(800):
            source = (f"127.0.1.{number % 100 + 1}", 0)
            stream = stack.enter_context(socket.create_connection(PLAIN_RELAY, 20, source))
            stream.sendall(b"CONNECT target.example:443 HTTP/1.1\r\n\r\n")
            statuses[stream] = stream.recv(12)[9:].decode()
        # A tunnel beyond the limit is refused, or takes the place of an old one.
        tunnels = [stream for stream, status in statuses.items() if status == "200"]
        is_full = eventually(lambda: sum(map(is_open, tunnels)) == 512)
        lab.check("800 tunnels", (is_full, set(statuses.values()) - {"503"}), (True, {"200"}))
        lab.check("a query beside them", is_answered("tunnelled"), True)


def check_http1(lab: Lab) -> None:
    """A target without HTTP/2 takes connections, and answers on none."""
    identity = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    identity.load_cert_chain(lab.folder / "target.pem", lab.folder / "target.key")
    with ThreadPoolExecutor(100) as pool, ExitStack() as stack:
        server = stack.enter_context(socket.create_server(HTTP1_TARGET))
        server.settimeout(20)
        asked = [pool.submit(post, RELAY, port=HTTP1_TARGET[1]) for _ in range(100)]

        def accept() -> socket.socket:
            return stack.enter_context(identity.wrap_socket(server.accept()[0], server_side=True))

        accepted = [accept() for _ in range(64)]
        first = [one.result() for one in islice(as_completed(asked), 36)]
        lab.check("requests beyond 64", first, ["503"] * 36)
        # A request that gives way loses its connection, and its successor opens another.
        while select([server], [], [], 1)[0]:
            accepted.append(accept())
        lab.check("open connections", sum(map(is_open, accepted)), 64)
        lab.check("a query beside them", is_answered("queued"), True)


def check_files(lab: Lab) -> None:
    def outcome(config: str, max_mib: int) -> str:
        cap = ["prlimit", f"--data={max_mib * MIB}", "--cpu=60"]
        command = [*cap, str(BINARIES / "odoh-client"), "check", "-c", config]
        done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, timeout=120)
        return f"{done.returncode} {done.stderr.partition(' than ')[2].strip()}".strip()

    hosts = lab.write("hosts.toml", 'local.hosts_files = ["file"]')
    for size, wanted in [
        (4 * MIB, "0"),
        (4 * MIB + 1, "1 the limit of 4 MiB"),
        (HUGE, "1 the limit of 4 MiB"),
    ]:
        lab.write("file", "#" * size)
        lab.check(f"a configuration of {size} bytes", outcome("file", MAX_MIB), wanted)
        lab.check(f"a hosts file of {size} bytes", outcome(hosts, MAX_MIB), wanted)
    lab.check("an endless file", outcome("/dev/zero", MAX_MIB), "1 the limit of 4 MiB")
    listed = lab.write("list.toml", 'filter.block = ["file"]')
    (lab.folder / "file").write_bytes(gzip.compress(b"#" * MIB) * 8_192)
    lab.check("a list that unpacks to 8 GiB", outcome(listed, 700), "1 the limit of 256 MiB")
    if "--optimised" in sys.argv:
        for entries, wanted in [(10_000_000, "0"), (20_000_000, "1 the limit of 10000000 entries")]:
            lab.write("file", "".join(f"{number:x}.ex\n" for number in range(entries)))
            lab.check(f"a list of {entries} entries", outcome(listed, 2_000), wanted)


with open_lab() as lab:
    serve(
        lab,
        Zone(
            ".",
            [],
            "ECDSAP256SHA256",
            children=[Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")],
        ),
    )
    lab.make_certificates()
    daemons = (
        lab.start_target(f'listen.dot = ["{DOT[0]}:{DOT[1]}"]'),
        lab.start_relay(
            f'listen.http = ["{text(PLAIN_RELAY)}"]\ntargets.ports = [443, {HTTP1_TARGET[1]}]'
        ),
        lab.start_client("relay"),
    )
    for check in (check_requests, check_connections, check_tunnels, check_http1, check_files):
        check(lab)
        lab.check(
            f"others are served after {check.__name__}", is_answered(check.__name__[6:]), True
        )
    lab.check("peak memory", [mebibytes(one, "VmHWM") < MAX_MIB for one in daemons], [True] * 3)
