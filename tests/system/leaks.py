"""Sends marked names from a marked address, at the most verbose log level, and looks for both.

HAProxy ends TLS before the relay and the target, so that their traffic can be read. Each mark must
also be found where it belongs, which shows that the search works.
"""

import re
import socket
import subprocess
from pathlib import Path

from lib.hosts import Capture, Host, make_switch
from lib.lab import BINARIES, CLIENT, Lab, ask, fetch, open_lab, stop, text, verdict
from lib.zones import Zone, serve, spoil_signature

Process = subprocess.Popen[bytes]
NAME, ADDRESS = "zq7marked", "10.9.0.177"
RELAY, TARGET = "10.9.0.2", "10.9.0.3"
ADMIN = ("127.0.0.1", 9090)
# Of one mapping. The allocator reserves a gigabyte, and fills it from the start.
LARGEST_READ = 64 << 20
HOSTS = f'''outbound.ca_files = ["ca.pem"]
outbound.hosts = {{ "relay.example" = ["{RELAY}"], "target.example" = ["{TARGET}"] }}'''


def start(lab: Lab, role: str, config: str) -> Process:
    common = f'state_dir = "{role}-state"\nlisten.admin = ["{text(ADMIN)}"]\n{HOSTS}\n'
    path = lab.write(f"{role}.toml", common + config)
    return lab.start(ADMIN, str(BINARIES / f"odoh-{role}"), "--log-level=trace", "-c", path)


def start_server(lab: Lab, role: str, address: str, config: str) -> list[Process]:
    proxy = f"""listen front
    bind {address}:443 ssl crt {lab.bundle(role)}
    timeout connect 5s
    timeout client 1m
    timeout server 1m
    server back 127.0.0.1:8080 send-proxy
"""
    behind = """listen.https = []
    listen.http = ["127.0.0.1:8080"]
    proxy.protocol_networks = ["127.0.0.1"]
    """
    daemon = start(lab, role, behind + config)
    return [
        daemon,
        lab.start((address, 443), "haproxy", "-db", "-f", lab.write(f"{role}.cfg", proxy)),
    ]


def memory_of(process: Process) -> bytes:
    maps = Path(f"/proc/{process.pid}/maps").read_text()
    parts = []
    with open(f"/proc/{process.pid}/mem", "rb") as memory:
        for first, end in re.findall(r"^(\w+)-(\w+) rw", maps, re.MULTILINE):
            memory.seek(int(first, 16))
            parts.append(memory.read(min(int(end, 16) - int(first, 16), LARGEST_READ)))
    return b"".join(parts)


def evidence(lab: Lab, role: str, daemon: Process, capture: Capture) -> dict[str, bytes]:
    """Stops the daemon, so that it saves its state."""
    found = {"traffic": capture.traffic(), "memory": memory_of(daemon)}
    pages = [fetch(f"http://{text(ADMIN)}/{page}") for page in ("metrics", "api/status")]
    stop(daemon)
    state = b"".join(path.read_bytes() for path in lab.folder.glob(f"{role}-state/*"))
    return {
        **found,
        "metrics": "".join(pages).encode(),
        "log": lab.log(daemon).encode(),
        "state": state,
    }


def places(found: dict[str, bytes], *marks: bytes) -> set[str]:
    return {
        place
        for place, content in found.items()
        if any(mark in content or mark in content.lower() for mark in marks)
    }


def ask_marked(round_: int) -> list[str]:
    """A good name, an absent one, a bogus one and a blocked one, twice each."""
    names = [
        f"{NAME}{round_}.{zone}"
        for zone in ("wild.example", "example", "bad.example", "ads.example")
    ]
    return [verdict(ask(CLIENT, name.upper()))[0] for name in names * 2]


with open_lab() as lab:
    make_switch(lab, ADDRESS)
    relay_host, target_host = Host(lab, "relay", RELAY), Host(lab, "target", TARGET)
    lab.make_certificates()
    lab.write("blocked", "ads.example\n")
    with target_host:
        damage = spoil_signature("*.bad.example.", "A")
        example = Zone(
            "example.", ["*.wild A 192.0.2.1", "*.bad A 192.0.2.1"], "ED25519", damage=damage
        )
        serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
        at_target = Capture()
        resolver = (
            '{ root_hints = "root.hints", trust_anchors = ["root.ds"], query_loopback = true }'
        )
        target, _ = start_server(
            lab, "target", TARGET, f'filter.block = ["blocked"]\nresolver = {resolver}'
        )
    with relay_host:
        at_relay = Capture()
        relay, front = start_server(lab, "relay", RELAY, f'targets.private_networks = ["{TARGET}"]')
    # With a way out, and the default bootstrap resolvers, a fallback would show in the capture.
    lab.run(*f"ip route add default via {RELAY}".split())
    leaving = Capture("switch")
    ways = f"""listen.dns = ["{text(CLIENT)}"]
    relays = [{{ url = "https://relay.example/proxy" }}]
    targets = [{{ url = "https://target.example/dns-query" }}]"""
    client = start(lab, "client", ways)
    lab.check("the answers", ask_marked(1), ["NOERROR", "NXDOMAIN", "SERVFAIL", "NXDOMAIN"] * 2)

    name, address = [NAME.encode()], [ADDRESS.encode(), socket.inet_aton(ADDRESS)]
    with relay_host:
        found = evidence(lab, "relay", relay, at_relay)
    lab.check(
        "the relay's traffic can be read", b"targethost=target.example" in found["traffic"], True
    )
    lab.check("the name at the relay", places(found, *name), set())
    lab.check("the address at the relay", places(found, *address) - {"memory"}, {"traffic"})

    stop(front)
    sent = len(leaving.packets)
    lab.check("with no relay", ask(CLIENT, f"{NAME}2.wild.example").rcode().name, "SERVFAIL")
    with relay_host.unplugged():
        lab.check(
            "with a silent one", ask(CLIENT, f"{NAME}3.wild.example").rcode().name, "SERVFAIL"
        )
    lab.check("the client has tried", len(leaving.packets) > sent, True)
    lab.check(
        "the name at the client",
        places(evidence(lab, "client", client, leaving), *name),
        {"memory"},
    )

    with target_host:
        found = evidence(lab, "target", target, at_target)
    lab.check("the name at the target", places(found, *name), {"traffic", "memory", "state"})
    # Any four bytes may turn up in so much memory.
    in_memory = places({"memory": found.pop("memory")}, address[0])
    lab.check("the address at the target", places(found, *address) | in_memory, set())
