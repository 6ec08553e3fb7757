"""Fills each shared limit of a relay and a target, while an ordinary user must be served in full.

The ordinary user is a client that has just started, so it needs a look-up, a key copy and a tunnel.
Each case also checks that the limit was really reached.
"""

from __future__ import annotations

import re
import resource
import shutil
import socket
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dns.message
import dns.rdatatype
import dns.rrset

from lib.heavy_users import HeavyUsers, connect, get, post
from lib.lab import (
    BINARIES,
    RELAY,
    RESOLVER,
    TARGET,
    Address,
    Lab,
    eventually,
    fetch,
    open_lab,
    stop,
    text,
)
from lib.loads import MEDIA_TYPE
from lib.sealing import fetch_key, seal
from lib.stream import is_answered
from lib.zones import Zone, serve

QUERIES = 30
# A browser asks for A, AAAA and HTTPS records together.
AT_ONCE = 3
ADMIN = {"relay": "127.0.0.1:9102", "target": "127.0.0.1:9103"}
RELAYS_RESOLVER: Address = ("127.0.9.9", 53)
SILENT: Address = ("127.0.9.10", 53)
BEHIND_PROXY: Address = ("127.0.0.1", 8081)
KEY_LIST = "/.well-known/odohconfigs"
RELAY_IS_FULL = 'odoh_relay_errors_total{error="connection_limit_reached"}'
SERVER_IS_FULL = 'odoh_http_refusals_total{reason="overload"}'
Process = subprocess.Popen[bytes]

looked_up: set[str] = set()


def serve_relays_lookups(server: socket.socket) -> None:
    """Gives every host the target's address, but never answers for one under `slow.`."""
    with suppress(OSError):
        while True:
            wire, peer = server.recvfrom(512)
            reply = dns.message.make_response(dns.message.from_wire(wire))
            [question] = reply.question
            looked_up.add(str(question.name))
            if question.rdtype == dns.rdatatype.A:
                reply.answer.append(dns.rrset.from_text(question.name, 0, "IN", "A", TARGET[0]))
            if not str(question.name).endswith(".slow."):
                server.sendto(reply.to_wire(), peer)


def start_relay(lab: Lab, limits: str) -> Process:
    """The relay gets a pod's resolv.conf, in a mount namespace of its own."""
    lab.write("resolv.conf", f"nameserver {RELAYS_RESOLVER[0]}\nsearch internal\noptions ndots:5\n")
    config = f"""{limits}
    listen = {{ https = ["{text(RELAY)}"], admin = ["{ADMIN["relay"]}"] }}
    tls = {{ cert = "relay.pem", key = "relay.key" }}
    targets.private_networks = ["{TARGET[0]}"]
    outbound.ca_files = ["ca.pem"]"""
    script = 'mount --bind resolv.conf /etc/resolv.conf && exec "$0" --config "$1"'
    program = [str(BINARIES / "odoh-relay"), lab.write("relay.toml", config)]
    return lab.start(RELAY, "unshare", "--mount", "sh", "-c", script, *program)


def start_target(lab: Lab, is_behind_http1: bool) -> list[Process]:
    """The target waits for seconds on each name under `slow.`."""
    listen = f'https = [], http = ["{text(BEHIND_PROXY)}"]' if is_behind_http1 else ""
    listen = listen or f'https = ["{text(TARGET)}"]'
    config = f"""listen = {{ {listen}, admin = ["{ADMIN["target"]}"] }}
    tls = {{ cert = "target.pem", key = "target.key" }}
    cache.persist = false
    routes = [{{ names = ["slow"], upstreams = ["{SILENT[0]}"], timeout = "8s", validate = false }}]
    {RESOLVER}"""
    if not is_behind_http1:
        return [lab.start_ours("target", TARGET, config)]
    target = lab.start_ours("target", BEHIND_PROXY, config)
    rules = f"server target {text(BEHIND_PROXY)}"
    return [target, lab.start_haproxy("target", TARGET, rules, "http/1.1")]


def count(role: str, sample: str) -> int:
    found = re.findall(rf"^{re.escape(sample)} (\d+)", fetch(f"http://{ADMIN[role]}/metrics"), re.M)
    return sum(map(int, found))


def source(number: int) -> str:
    return f"127.0.7.{number + 1}"


def via(host: str, path: str = "/dns-query") -> str:
    return f"/proxy?targethost={host}&targetpath={path}"


def slow_relayed_queries(sources: int, each: int) -> Callable[[Lab, HeavyUsers], None]:
    def load(lab: Lab, users: HeavyUsers) -> None:
        key = fetch_key(lab, TARGET)
        for number in range(sources):
            query = post(via("target.example"), MEDIA_TYPE, seal(key, f"n{number}.slow")[0])
            users.send(RELAY, source(number), [query] * each)

    return load


def slow_doh_queries(names: int, each: int) -> Callable[[Lab, HeavyUsers], None]:
    def load(_: Lab, users: HeavyUsers) -> None:
        bodies = [dns.message.make_query(f"n{n}.slow", "A").to_wire() for n in range(names)]
        queries = [post("/dns-query", "application/dns-message", body) for body in bodies]
        users.send(TARGET, source(0), queries * each)

    return load


def key_lists(domain: str, sources: int) -> Callable[[Lab, HeavyUsers], None]:
    """Each source asks for as many new hosts as its rate limit allows."""

    def load(_: Lab, users: HeavyUsers) -> None:
        for number in range(sources):
            hosts = [f"s{number}-{n}.{domain}" for n in range(150)]
            users.send(RELAY, source(number), [get(via(host, KEY_LIST)) for host in hosts])
            # Answered look-ups are paced, so that they fill the copies and not the threads.
            if domain != "slow":
                wait_for_responses(150 * (number + 1))

    return load


def wait_for_responses(total: int) -> None:
    samples = [f'odoh_http_responses_total{{class="{digit}xx"}}' for digit in (2, 4, 5)]
    eventually(lambda: sum(count("relay", sample) for sample in samples) >= total)


def idle_tunnels(_: Lab, users: HeavyUsers) -> None:
    users.send(RELAY, source(0), [get(via("target.example", KEY_LIST))])
    wait_for_responses(1)
    for number in range(30):
        users.send(RELAY, source(number), [connect("target.example:443")] * 30)


def check(
    lab: Lab,
    what: str,
    load: Callable[[Lab, HeavyUsers], None],
    sign: tuple[str, str],
    limits: str = "",
    is_behind_http1: bool = False,
) -> None:
    """`sign` names the daemon and the metric that show that the limit has been reached."""
    daemons = [*start_target(lab, is_behind_http1), start_relay(lab, limits)]
    shutil.rmtree(lab.folder / "client-state", ignore_errors=True)
    with HeavyUsers() as users:
        load(lab, users)
        lab.check(f"{what}: the limit is reached", eventually(lambda: count(*sign)), True)
        daemons.append(lab.start_client("relay"))
        with ThreadPoolExecutor(AT_ONCE) as pool:
            answered = sum(pool.map(is_answered, (f"n{number}" for number in range(QUERIES))))
        print(f"{what}: {answered} of {QUERIES} answered, {count(*sign)} heavy requests gave way")
        lab.check(f"{what}: the ordinary user is served", answered, QUERIES)
    for daemon in daemons:
        daemon.kill()
        stop(daemon)


with open_lab() as lab, socket.socket(type=socket.SOCK_DGRAM) as silent:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ED25519", children=[example]))
    lab.make_certificates()
    silent.bind(SILENT)
    resolver = socket.socket(type=socket.SOCK_DGRAM)
    resolver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    resolver.bind(RELAYS_RESOLVER)
    threading.Thread(target=serve_relays_lookups, args=(resolver,), daemon=True).start()

    relay_is_full = ("relay", RELAY_IS_FULL)
    failed = ("target", 'odoh_dns_queries_total{transport="doh",rcode="SERVFAIL"}')
    check(
        lab,
        "a target's pool, by 2 users",
        slow_relayed_queries(2, 512 + 8),
        relay_is_full,
        "limits.requests_per_source = 600",
    )
    check(lab, "a target's pool, by 40 users", slow_relayed_queries(40, 40), relay_is_full)
    check(
        lab, "an HTTP/1.1 target", slow_relayed_queries(64, 2), relay_is_full, is_behind_http1=True
    )
    check(
        lab,
        "the relay's requests",
        slow_relayed_queries(20, 40),
        ("relay", SERVER_IS_FULL),
        "limits.requests = 512",
    )
    check(
        lab,
        "look-ups and key fetches",
        key_lists("slow", 8),
        ("relay", 'odoh_relay_errors_total{error="dns_error"}'),
    )
    check(lab, "key copies", key_lists("many.example", 8), relay_is_full)
    check(lab, "tunnels", idle_tunnels, relay_is_full)
    check(lab, "the target's requests", slow_doh_queries(33, 260), ("target", SERVER_IS_FULL))
    check(lab, "the target's questions", slow_doh_queries(5_000, 1), failed)
    check(lab, "the waiters of one question", slow_doh_queries(1, 1_500), failed)
    lab.check("the search list", [name for name in looked_up if "internal" in name], [])
