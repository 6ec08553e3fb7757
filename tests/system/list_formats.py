"""Compares our reading of random block lists with that of the servers that they are written for.

Each server forwards to an upstream that gives every name an address. A query counts as blocked
unless that address comes back.
"""

from __future__ import annotations

import itertools
import random
import socket
import subprocess
import threading
from collections.abc import Callable

import dns.message
import dns.rdatatype
import dns.rrset

from lib.lab import CLIENT, UNBOUND, Address, Lab, ask, open_lab, stop, text, verdict
from lib.web import Response, canned_server

SEED = 9230
ROUNDS = 15
UPSTREAM: Address = ("127.0.0.6", 5306)
DNSMASQ: Address = ("127.0.0.7", 5307)
WEB: Address = ("127.0.0.8", 443)
BLOCKING_ZONES = (
    "deny refuse static redirect inform_deny always_refuse always_nxdomain always_nodata "
    "always_deny always_null"
).split()
OPEN_ZONES = "transparent typetransparent inform always_transparent".split()

# A name and a record type.
Query = tuple[str, str]


def names(depths: range, labels: str) -> list[str]:
    paths = (path for depth in depths for path in itertools.product(labels, repeat=depth))
    return [".".join((*path, "example")) for path in paths]


DOMAINS = names(range(4), "ab")
PROBES = DOMAINS + [f"x.{domain}" for domain in DOMAINS]


def true_address(name: str, rdtype: str) -> str:
    """Returns an address that differs from name to name, to tell address rules apart."""
    number = 8 * PROBES.index(name) if name in PROBES else 255
    return f"198.51.100.{number}" if rdtype == "A" else f"2001:db8::{number:x}"


def serve_upstream(listener: socket.socket) -> None:
    while True:
        packet, sender = listener.recvfrom(512)
        query = dns.message.from_wire(packet)
        reply = dns.message.make_response(query, recursion_available=True)
        name = query.question[0].name
        rdtype = dns.rdatatype.to_text(query.question[0].rdtype)
        if rdtype in ("A", "AAAA"):
            address = true_address(name.to_text(omit_final_dot=True), rdtype)
            reply.answer.append(dns.rrset.from_text(name, 60, "IN", rdtype, address))
        listener.sendto(reply.to_wire(), sender)


def resolved(server: Address, queries: list[Query], awaited: list[Query]) -> set[Query]:
    """Returns the queries that get their true address.

    Some kinds of zone drop a query, so only the replies to `awaited` are waited for. A last query
    goes through the upstream after all the others, and gives their replies time to come.
    """
    last = ("last.invalid-zone", "A")
    found: set[Query] = set()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
        asker.settimeout(10)
        for batch, pending in ((queries, set(awaited)), ([last], {last})):
            for name, rdtype in batch:
                asker.sendto(dns.message.make_query(name, rdtype).to_wire(), server)
            while pending:
                try:
                    reply = dns.message.from_wire(asker.recv(1500))
                except TimeoutError:
                    break
                question = reply.question[0]
                query = (question.name.to_text(True), dns.rdatatype.to_text(question.rdtype))
                pending.discard(query)
                if any(
                    str(data) == true_address(*query) for rrset in reply.answer for data in rrset
                ):
                    found.add(query)
    return found - {last}


def random_dnsmasq(chance: random.Random) -> list[str]:
    forms = ["address=/{}/", "address=/{}/#", "address=/{}/0.0.0.0", "local=/{}/", "server=/{}/"]
    forms += ["server=/{}/#"] * 3 + [f"server=/{{}}/{UPSTREAM[0]}#{UPSTREAM[1]}"]
    domains = chance.sample([*DOMAINS, *(f"*.{domain}" for domain in DOMAINS), "#"], 9)
    # For `server`, the domain `#` would replace the upstream.
    return [chance.choice(forms[:3] if name == "#" else forms).format(name) for name in domains]


def random_unbound(chance: random.Random) -> list[str]:
    zones = {
        apex: chance.choice(chance.choice([BLOCKING_ZONES, OPEN_ZONES]))
        for apex in chance.sample(DOMAINS, 6)
    }
    lines = [f'local-zone: "{apex}." {kind}' for apex, kind in zones.items()]
    for name in chance.sample(PROBES, 6):
        closest = max(
            (apex for apex in zones if f".{name}".endswith(f".{apex}")), key=len, default=""
        )
        # Unbound refuses data below the apex of a redirect zone.
        if zones.get(closest) not in ("redirect", "always_null"):
            lines.append(f'local-data: "{name}. {chance.choice(["A 0.0.0.0", "AAAA ::"])}"')
    chance.shuffle(lines)
    return lines


def random_rpz(chance: random.Random) -> list[str]:
    """Returns a zone in which each name with a rule has a wildcard, and so has each name above it.

    Unbound stops a wildcard at any name that exists in the zone, where we let it go on.
    """
    actions = [".", "*.", "rpz-drop.", "rpz-passthru.", "rpz-passthru."]
    chosen = chance.sample(DOMAINS, 3)
    owners = [f"*.{apex}" for apex in DOMAINS if any(f".{n}".endswith(f".{apex}") for n in chosen)]
    owners = chosen + owners if chance.random() < 0.5 else []
    for length in chance.sample(range(25, 30), 3):
        start = chance.randrange(256) >> (32 - length) << (32 - length)
        owners.append(f"{length}.{start}.100.51.198.rpz-ip")
    owners.append(f"123.{chance.randrange(1, 8) * 32:x}.zz.db8.2001.rpz-ip")
    head = ["$ORIGIN rpz.", "$TTL 60", "@ SOA a. b. 1 60 60 60 60", "  NS a."]
    return head + [f"{owner} CNAME {chance.choice(actions)}" for owner in owners]


def start_dnsmasq(lab: Lab, path: str) -> subprocess.Popen[bytes]:
    options = f"""--no-daemon --no-resolv --no-hosts --bind-interfaces --conf-file={path}
    --listen-address={DNSMASQ[0]} --port={DNSMASQ[1]} --server={UPSTREAM[0]}#{UPSTREAM[1]}
    --server=/invalid-zone/#"""
    return lab.start(DNSMASQ, "dnsmasq", *options.split())


def start_unbound(lab: Lab, settings: str) -> subprocess.Popen[bytes]:
    config = f"""module-config: "respip iterator"
    {settings}
    forward-zone:
    name: "."
    forward-addr: {UPSTREAM[0]}@{UPSTREAM[1]}
    """
    return lab.start_bare_unbound(config)


def compare(
    lab: Lab,
    lines: list[str],
    start: Callable[[str], subprocess.Popen[bytes]],
    server: Address,
    types: list[str],
) -> int:
    """Checks one file, and returns the number of queries that it lets through."""
    path = lab.write("list", "\n".join(lines) + "\n")
    config = f"""
    listen = {{ https = [], dns = ["{text(CLIENT)}"] }}
    cache.persist = false
    filter.block = ["list"]
    routes = [{{ names = ["."], upstreams = ["{text(UPSTREAM)}"], validate = false }}]
    """
    processes = [lab.start_ours("target", CLIENT, config), start(path)]
    queries = list(itertools.product(PROBES, types))
    ours = resolved(CLIENT, queries, queries)
    theirs = resolved(server, queries, list(ours))
    lab.check(f"the queries that only one side resolves with {lines}", sorted(ours ^ theirs), [])
    for process in processes:
        stop(process)
    return len(ours)


def check_mirror(lab: Lab) -> None:
    """The first host of a well-known list has the wrong certificate, and its mirror works."""
    lab.make_certificates()
    config = f"""
    listen = {{ https = [], dns = ["{text(CLIENT)}"] }}
    filter.block = ["hagezi-light"]
    routes = [{{ names = ["."], upstreams = ["{text(UPSTREAM)}"], validate = false }}]
    outbound.ca_files = ["ca.pem"]
    outbound.hosts."raw.githubusercontent.com" = ["{WEB[0]}"]
    outbound.hosts."gitlab.com" = ["{WEB[0]}"]
    outbound.hosts."codeberg.org" = ["{WEB[0]}"]
    """
    path = "/hagezi/mirror/-/raw/main/dns-blocklists/adblock/light.txt"
    with canned_server(lab, "web", WEB, {path: Response(200, b"||ads.example^\n")}):
        target = lab.start_ours("target", CLIENT, config)
        lab.check("the mirror is used", lab.wait_for(target, "downloaded from gitlab.com"), True)
    lab.check("its copy is in force", verdict(ask(CLIENT, "ads.example"))[0], "NXDOMAIN")
    stop(target)


def main(lab: Lab) -> None:
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind(UPSTREAM)
    threading.Thread(target=serve_upstream, args=[listener], daemon=True).start()
    chance = random.Random(SEED)

    def with_zones(path: str) -> subprocess.Popen[bytes]:
        return start_unbound(lab, f'include: "{path}"')

    def with_policy(path: str) -> subprocess.Popen[bytes]:
        return start_unbound(lab, f'rpz:\nname: "rpz."\nzonefile: "{path}"')

    def with_options(path: str) -> subprocess.Popen[bytes]:
        return start_dnsmasq(lab, path)

    for generate, start, server, types in [
        # dnsmasq forwards the AAAA query for a name that has only `0.0.0.0`, where we block it.
        (random_dnsmasq, with_options, DNSMASQ, ["A"]),
        (random_unbound, with_zones, UNBOUND, ["A", "AAAA"]),
        (random_rpz, with_policy, UNBOUND, ["A", "AAAA"]),
    ]:
        passed = sum(compare(lab, generate(chance), start, server, types) for _ in range(ROUNDS))
        share = passed / (ROUNDS * len(PROBES) * len(types))
        lab.check(f"{generate.__name__} has both verdicts: {share:.0%}", 0.1 < share < 0.9, True)
    check_mirror(lab)


if __name__ == "__main__":
    with open_lab() as opened:
        main(opened)
