"""Measures each role beside its peer. Run it by .ci/bench. Arguments choose its parts."""

from __future__ import annotations

import itertools
import os
import random
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import dns.dnssec
import dns.message
import dns.zone
from cryptography.hazmat.primitives.asymmetric import ec

from lib.lab import (
    BINARIES,
    CLIENT,
    RELAY,
    TARGET,
    TARGET_DNS,
    UNBOUND,
    Address,
    Lab,
    ask,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.loads import MEDIA_TYPE, Figures, Process, dnsperf, h2load, measure, mebibytes, medians
from lib.sealing import post, seal_and_ask, vector
from lib.zones import Zone, serve, server

ROUNDS = int(os.environ.get("ROUNDS", "3"))
SIGNED_ZONES = 2_000
RELAY_URL = "https://relay.example/proxy?targethost=target.example&targetpath=/dns-query"
TARGET_URL = "https://target.example/dns-query"
REPLY_BYTES = 509
OURS = "cache.persist = false\n"
# As many threads and as much cache as ours has. Neither has prefetching to do.
UNBOUND_TUNING = f"""num-threads: {os.cpu_count()}
so-reuseport: yes
so-rcvbuf: 2m
msg-cache-size: 11m
rrset-cache-size: 21m
"""
serial = itertools.count()
Contender = Callable[[Lab], Figures]


@contextmanager
def running(*processes: Process) -> Iterator[Sequence[Process]]:
    try:
        yield processes
    finally:
        for process in reversed(processes):
            stop(process)


def new_names(count: int, zone: str = "plain.example") -> list[str]:
    return [f"n{next(serial)}.{zone}" for _ in range(count)]


def check_answers(lab: Lab, at: Address, names: Sequence[str], is_signed: bool = False) -> None:
    for name in random.sample(names, 20):
        lab.check(name, verdict(ask(at, name)), ("NOERROR", is_signed, [f"{name}. a 192.0.2.1"]))


def resolve(
    lab: Lab, measured: Sequence[Process], at: Address, warm: list[str], names: list[str]
) -> Figures:
    dnsperf(lab, at, warm)
    figures = measure(measured, lambda: dnsperf(lab, at, names))
    check_answers(lab, at, names, is_signed="plain" not in names[0])
    return figures


@contextmanager
def whole_path(lab: Lab, client: str = "") -> Iterator[Process]:
    servers = lab.start_target(OURS), lab.start_relay("limits.requests_per_second = 0")
    with running(*servers, lab.start_client("relay", client)) as (_, _, measured):
        yield measured


def sealed(lab: Lab, measured: Sequence[Process], connections: int = 4) -> Figures:
    answer, size = seal_and_ask(lab, TARGET, "www.plain.example")
    lab.check("a sealed answer", answer, ("NOERROR", False, ["www.plain.example. a 192.0.2.1"]))
    h2load(lab, TARGET_URL, TARGET, 1_000, size)
    return measure(measured, lambda: h2load(lab, TARGET_URL, TARGET, 15_000, size, connections))


def our_sealed(lab: Lab, connections: int = 4) -> Figures:
    with running(lab.start_target(OURS)) as measured:
        return sealed(lab, measured, connections)


def their_sealed(lab: Lab) -> Figures:
    options = f"-l {text(TARGET)} -u {text(UNBOUND)} -i target.pem -I target.key -C 64".split()
    with running(
        lab.start_unbound(UNBOUND_TUNING), lab.start(TARGET, "doh-proxy", *options)
    ) as both:
        return sealed(lab, both)


def recursion(is_ours: bool, names: Callable[[], tuple[list[str], list[str]]]) -> Contender:
    def run(lab: Lab) -> Figures:
        with running(
            lab.start_target(OURS) if is_ours else lab.start_unbound(UNBOUND_TUNING)
        ) as one:
            return resolve(lab, one, TARGET_DNS if is_ours else UNBOUND, *names())

    return run


def unsigned_names(count: int = 20_000) -> tuple[list[str], list[str]]:
    return new_names(500), new_names(count)


def signed_names() -> tuple[list[str], list[str]]:
    names = [f"www.z{number}.example" for number in range(SIGNED_ZONES)]
    return names[:50], names[50:]


def popular_names(count: int = 1_000) -> tuple[list[str], list[str]]:
    names = new_names(count)
    return names, random.choices(names, k=150_000)


def relaying(lab: Lab, start: Callable[[], Process], connections: int = 4) -> Figures:
    """The target is a stand-in that does next to nothing, so that the relay is what is busy."""
    # The relay checks the framing: the type, a nonce of 16 bytes, and the ciphertext.
    reply = b"\2" + vector(os.urandom(16)) + vector(os.urandom(REPLY_BYTES - 21))
    (lab.folder / "reply").write_bytes(reply)
    (lab.folder / "query").write_bytes(b"\1\0\x20" + os.urandom(32) + b"\1\xb4" + os.urandom(436))
    rules = f"option http-buffer-request\n http-request return content-type {MEDIA_TYPE} file reply"
    with running(lab.start_haproxy("target", TARGET, rules), start()) as (_, relay):
        lab.check("a relayed reply", post(lab, RELAY, RELAY_URL), reply)
        h2load(lab, RELAY_URL, RELAY, 2_000, REPLY_BYTES)
        return measure(
            [relay], lambda: h2load(lab, RELAY_URL, RELAY, 40_000, REPLY_BYTES, connections)
        )


def our_relay(lab: Lab, connections: int = 4) -> Figures:
    """With its rate limit at work, though never reached."""
    return relaying(
        lab, lambda: lab.start_relay("limits.requests_per_second = 1000000"), connections
    )


def their_relay(lab: Lab, connections: int = 4) -> Figures:
    rules = f"""http-request set-uri %[url_param(targetpath),url_dec]
    http-reuse always
    server target {text(TARGET)} ssl ca-file ca.pem verifyhost target.example alpn h2"""
    return relaying(lab, lambda: lab.start_haproxy("relay", RELAY, rules), connections)


def our_client(names: Callable[[], tuple[list[str], list[str]]], config: str = "") -> Contender:
    def run(lab: Lab) -> Figures:
        with whole_path(lab, config) as client:
            return resolve(lab, [client], CLIENT, *names())

    return run


def agreement(_: Lab) -> Figures:
    microseconds = float(subprocess.check_output(BINARIES / "odoh-agreement"))
    return Figures(microseconds, 1e6 / microseconds, 0, 0, 0)


def alternate(lab: Lab, *contenders: Contender) -> list[Figures]:
    rounds = [[contender(lab) for contender in contenders] for _ in range(ROUNDS)]
    return [medians(own) for own in zip(*rounds, strict=True)]


def compare(lab: Lab, work: str, ours: Contender, peer: str, theirs: Contender) -> None:
    own, other = alternate(lab, ours, theirs)
    for name, ratio, one in [
        (f"{work} | ours", f"{own.cpu_us / other.cpu_us:.2f}", own),
        (f" | {peer}", "", other),
    ]:
        rest = (
            f"{one.p50_ms:.2f} | {one.p99_ms:.2f} | {one.peak_mib:.0f}" if one.peak_mib else " | | "
        )
        print(
            f"| {name} | {one.cpu_us:.1f} | {ratio} | {one.per_second:,.0f} | {rest} |", flush=True
        )


def write_list(lab: Lab, count: int) -> str:
    """Hosts lines of 32 bytes on average, like those of published lists."""
    rng = random.Random(count)
    names = (f"{rng.randbytes(rng.randrange(2, 8)).hex()}.d{n}.test{n % 7}" for n in range(count))
    lab.write(f"list{count}", "".join(f"0.0.0.0 {name}\n" for name in names) + "ads.example\n")
    return f'filter.block = ["list{count}"]'


def write_wildcards(lab: Lab, count: int) -> str:
    """Writes rules whose longest literal is in every name that is asked, though none matches."""
    lab.write(f"wildcards{count}", "".join(f"||ad{n}x*.plain.example^\n" for n in range(count)))
    return f'filter.block = ["wildcards{count}"]'


def scale(lab: Lab) -> None:
    def missing(count: int) -> Contender:
        return recursion(True, lambda: unsigned_names(count))

    small, large = (our_client(popular_names, write_list(lab, count)) for count in (10**5, 10**6))
    pairs: dict[str, tuple[Contender, Contender]] = {
        "cached names, 3,000 to 30,000": (
            our_client(lambda: popular_names(3_000)),
            our_client(lambda: popular_names(30_000)),
        ),
        "uncached names, 12,000 to 120,000": (missing(12_000), missing(120_000)),
        "the relay's connections, 4 to 40": (our_relay, lambda lab: our_relay(lab, 40)),
        "HAProxy's connections, 4 to 40": (their_relay, lambda lab: their_relay(lab, 40)),
        "the target's connections, 4 to 40": (our_sealed, lambda lab: our_sealed(lab, 40)),
        "list entries, 100,000 to a million": (small, large),
        "wildcards that share a literal, 2,000 to 20,000": (
            our_client(popular_names, write_wildcards(lab, 2_000)),
            our_client(popular_names, write_wildcards(lab, 20_000)),
        ),
    }
    print("\n| Ten times the | CPU µs | Ratio | Peak MiB |\n|---|---|---|---|")
    for what, contenders in pairs.items():
        few, many = alternate(lab, *contenders)
        costs = f"{few.cpu_us:.1f} to {many.cpu_us:.1f} | {many.cpu_us / few.cpu_us:.2f}"
        print(f"| {what} | {costs} | {many.peak_mib:.0f} |", flush=True)


def start_up(lab: Lab, role: str, at: Address) -> tuple[float, float, float]:
    """Milliseconds until it takes a connection, and its MiB at the peak and at rest."""
    began, command = time.monotonic(), [str(BINARIES / f"odoh-{role}"), "-c", f"{role}.toml"]
    with running(subprocess.Popen(command, cwd=lab.folder, stderr=subprocess.DEVNULL)) as [daemon]:
        while daemon.poll() is None and time.monotonic() < began + 30:
            with socket.socket() as probe:
                if probe.connect_ex(at) == 0:
                    break
            time.sleep(0.001)
        if role != "relay":
            lab.check(f"the {role}'s first answer", verdict(ask(at, "localhost"))[0], "NOERROR")
        took = 1000 * (time.monotonic() - began)
        time.sleep(1.5)
        return took, mebibytes(daemon, "VmHWM"), mebibytes(daemon, "VmRSS")


def round_trip(at: Address) -> float:
    """The median milliseconds of one query at a time, with a pause after each."""
    query, times = dns.message.make_query("www.plain.example", "A").to_wire(), []
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.settimeout(5)
        for _ in range(1_000):
            began = time.perf_counter()
            sender.sendto(query, at)
            sender.recv(512)
            times.append(1000 * (time.perf_counter() - began))
            time.sleep(0.001)
    return statistics.median(times)


def idle(lab: Lab) -> None:
    with whole_path(lab, 'cache.size = "0MiB"'):
        check_answers(lab, CLIENT, new_names(20))
        added = statistics.median(
            round_trip(CLIENT) - round_trip(TARGET_DNS) for _ in range(ROUNDS)
        )
    print(f"\nThe whole path adds {added:.2f} ms to asking the target directly.")
    print("\n| At rest | First answer, ms | Peak MiB | Then MiB |\n|---|---|---|---|")
    million = write_list(lab, 10**6)
    for what, role, at, config in [
        ("relay", "relay", RELAY, ""),
        ("target", "target", TARGET_DNS, ""),
        ("client", "client", CLIENT, ""),
        ("client with a million names", "client", CLIENT, million),
        ("target with a million names", "target", TARGET_DNS, million),
    ]:
        # Starting a daemon through the lab writes its configuration.
        if role == "client":
            stop(lab.start_client("relay", config))
        elif role == "target":
            stop(lab.start_target(config))
        rounds = [start_up(lab, role, at) for _ in range(ROUNDS)]
        took, peak, held = map(statistics.median, zip(*rounds, strict=True))
        print(f"| {what} | {took:.0f} | {peak:.1f} | {held:.1f} |", flush=True)


def signed_zone(name: str) -> tuple[Zone, str]:
    """With a key of its own, and its DS record. ldns would take minutes for them all."""
    records = (
        f"@ SOA ns hostmaster 1 3600 600 86400 600\n@ NS ns\nns A {server(2)}\nwww A 192.0.2.1"
    )
    zone = dns.zone.from_text(f"$TTL 3600\n{records}", name, relativize=False)
    secret = ec.generate_private_key(ec.SECP256R1())
    key = dns.dnssec.make_dnskey(secret.public_key(), "ECDSAP256SHA256", flags=257)
    dns.dnssec.sign_zone(zone, keys=[(secret, key)], lifetime=86_400, inception=time.time() - 3_600)
    lines = [
        line for line in zone.to_text(relativize=False).splitlines() if line.split()[3] != "SOA"
    ]
    return Zone(name, lines), f"{name} DS {dns.dnssec.make_ds(name, key, 'SHA256')}"


def serve_zones(lab: Lab, has_signed: bool) -> None:
    signed = [signed_zone(f"z{number}.example.") for number in range(SIGNED_ZONES * has_signed)]
    children = [Zone("plain.example.", ["* A 192.0.2.1"]), *(zone for zone, _ in signed)]
    example = Zone("example.", [ds for _, ds in signed], "ECDSAP256SHA256", children=children)
    serve(lab, Zone(".", [], "RSASHA256", 2048, children=[example]))


COMPARISONS: dict[str, tuple[str, Contender, str, Contender]] = {
    "sealed": ("Target: sealed query, cached", our_sealed, "doh-proxy + Unbound", their_sealed),
    "uncached": (
        "Target: uncached, unsigned",
        recursion(True, unsigned_names),
        "Unbound",
        recursion(False, unsigned_names),
    ),
    "signed": (
        "Target: cold signed zones",
        recursion(True, signed_names),
        "Unbound",
        recursion(False, signed_names),
    ),
    "relay": ("Relay", our_relay, "HAProxy", their_relay),
    "miss": (
        "Client: cache miss",
        our_client(lambda: unsigned_names(8_000)),
        "an X25519 agreement",
        agreement,
    ),
    "hit": (
        "Client: cache hit",
        our_client(popular_names),
        "Unbound",
        recursion(False, popular_names),
    ),
}

with open_lab() as lab:
    parts = sys.argv[1:] or [*COMPARISONS, "scale", "idle"]
    lab.make_certificates()
    serve_zones(lab, "signed" in parts)
    print(
        "| Work | Program | CPU µs | Ratio | Queries/s | p50 ms | p99 ms | Peak MiB |\n"
        + "|---" * 8
        + "|"
    )
    for part in parts:
        if part in COMPARISONS:
            compare(lab, *COMPARISONS[part])
        else:
            {"scale": scale, "idle": idle}[part](lab)
