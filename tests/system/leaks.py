"""Sends marked names from a marked address, at the most verbose log level, and looks for both.

HAProxy ends TLS before the relay and the target, so that their traffic can be read. Positive
controls show that the search works. In traffic, memory and state, each mark must be found where it
belongs. No mark belongs in a log, the metrics or the status, so marks are first planted there.
"""

import re
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from lib.hosts import Capture, Host, make_switch
from lib.lab import BINARIES, CLIENT, Lab, ask, fetch, open_lab, stop, text, verdict
from lib.zones import Zone, serve, spoil_signature

Process = subprocess.Popen[bytes]
NAME = "zq7marked"
ADDRESS = "10.9.0.177"
NAME_FORMS = [NAME.encode()]
ADDRESS_FORMS = [ADDRESS.encode(), socket.inet_aton(ADDRESS)]
RELAY = "10.9.0.2"
TARGET = "10.9.0.3"
ADMIN = ("127.0.0.1", 9090)
# The most that is read of one mapping. The allocator reserves 1 GiB, and fills it from the start.
LARGEST_READ = 64 << 20
HOSTS = f'''outbound.ca_files = ["ca.pem"]
outbound.hosts = {{ "relay.example" = ["{RELAY}"], "target.example" = ["{TARGET}"] }}'''

CLIENT_CONFIG = f"""listen.dns = ["{text(CLIENT)}"]
relays = [{{ url = "https://relay.example/proxy" }}]
targets = [{{ url = "https://target.example/dns-query" }}]
"""


def start(lab: Lab, role: str, config: str, file_name: str = "") -> Process:
    common = f'state_dir = "{role}-state"\nlisten.admin = ["{text(ADMIN)}"]\n{HOSTS}\n'
    path = lab.write(f"{file_name or role}.toml", common + config)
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
            # The process runs on, so a mapping may be gone by now.
            with suppress(OSError):
                memory.seek(int(first, 16))
                parts.append(memory.read(min(int(end, 16) - int(first, 16), LARGEST_READ)))
    return b"".join(parts)


def evidence(lab: Lab, role: str, daemon: Process, capture: Capture) -> dict[str, bytes]:
    """Collects each place that is searched. Stops the daemon, so that it saves its state."""
    found = {
        "traffic": capture.traffic(),
        "memory": memory_of(daemon),
        "metrics": fetch(f"http://{text(ADMIN)}/metrics").encode(),
        "status": fetch(f"http://{text(ADMIN)}/api/status").encode(),
    }
    stop(daemon)
    found["log"] = lab.log(daemon).encode()
    found["state"] = b"".join(path.read_bytes() for path in lab.folder.glob(f"{role}-state/*"))
    return found


def places(found: dict[str, bytes], *marks: bytes) -> set[str]:
    """Returns the places that hold any of the marks, in upper or lower case."""
    return {
        place
        for place, content in found.items()
        if any(mark in content or mark in content.lower() for mark in marks)
    }


def check_planted_marks(lab: Lab) -> None:
    """Plants each mark in the log, the status and the metrics. It must be found only there."""
    capture = Capture("switch")

    def check(what: str, process: Process, forms: list[bytes], wanted: set[str]) -> None:
        found = places(evidence(lab, "control", process, capture), *forms)
        lab.check(what, found - {"traffic", "memory"}, wanted)

    for mark, forms in [(NAME.upper(), NAME_FORMS), (ADDRESS, ADDRESS_FORMS)]:
        # A client logs the path of its configuration, and logs and lists its forwarding rules.
        config = CLIENT_CONFIG.replace("relay.example", "127.0.0.1")
        check(f"{mark} planted in the log", start(lab, "client", config, mark), forms, {"log"})
        config += f'routes = [{{ names = ["{mark}.example"], upstreams = ["127.0.0.1"] }}]'
        check(f"{mark} planted in a rule", start(lab, "client", config), forms, {"log", "status"})
        # Nothing can make a real daemon put text into its metrics, so a file server stands in.
        (lab.folder / "planted/api").mkdir(parents=True, exist_ok=True)
        lab.write("planted/api/status", "{}")
        lab.write("planted/metrics", f'odoh_dns_queries_total{{leak="{mark}"}} 1\n')
        options = f"-m http.server --bind {ADMIN[0]} --directory planted {ADMIN[1]}"
        server = lab.start(ADMIN, sys.executable, *options.split())
        check(f"{mark} planted in the metrics", server, forms, {"metrics"})


def check_not_blank(lab: Lab, role: str, found: dict[str, bytes]) -> None:
    """An empty log, or metrics that missed the marked queries, would hold no mark either."""
    counted = re.search(rb"^odoh_\w+_response_seconds_count [1-9]", found["metrics"], re.MULTILINE)
    lab.check(f"the {role}'s metrics count the queries", bool(counted), True)
    lab.check(f"the {role}'s log was captured", f"{role}.toml".encode() in found["log"], True)


def ask_marked() -> list[str]:
    """Asks for a good name, an absent one, a bogus one and a blocked one, twice each."""
    names = [
        f"{NAME}1.{zone}" for zone in ("wild.example", "example", "bad.example", "ads.example")
    ]
    return [verdict(ask(CLIENT, name.upper()))[0] for name in names * 2]


with open_lab() as lab:
    make_switch(lab, ADDRESS)
    relay_host = Host(lab, "relay", RELAY)
    target_host = Host(lab, "target", TARGET)
    lab.make_certificates()
    check_planted_marks(lab)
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
        relay, relay_proxy = start_server(
            lab, "relay", RELAY, f'targets.private_networks = ["{TARGET}"]'
        )
    # With a way out, and the default bootstrap resolvers, a fallback would show in the capture.
    lab.run(*f"ip route add default via {RELAY}".split())
    leaving = Capture("switch")
    client = start(lab, "client", CLIENT_CONFIG)
    lab.check("the answers", ask_marked(), ["NOERROR", "NXDOMAIN", "SERVFAIL", "NXDOMAIN"] * 2)

    with relay_host:
        found = evidence(lab, "relay", relay, at_relay)
    check_not_blank(lab, "relay", found)
    lab.check(
        "the relay's traffic can be read", b"targethost=target.example" in found["traffic"], True
    )
    lab.check("the name at the relay", places(found, *NAME_FORMS), set())
    lab.check("the address at the relay", places(found, *ADDRESS_FORMS) - {"memory"}, {"traffic"})

    stop(relay_proxy)
    sent = len(leaving.packets)
    lab.check("with no relay", ask(CLIENT, f"{NAME}2.wild.example").rcode().name, "SERVFAIL")
    with relay_host.unplugged():
        lab.check(
            "with a silent relay", ask(CLIENT, f"{NAME}3.wild.example").rcode().name, "SERVFAIL"
        )
    lab.check("the client has tried", len(leaving.packets) > sent, True)
    found = evidence(lab, "client", client, leaving)
    check_not_blank(lab, "client", found)
    lab.check("the name at the client", places(found, *NAME_FORMS), {"memory"})

    with target_host:
        found = evidence(lab, "target", target, at_target)
    check_not_blank(lab, "target", found)
    lab.check("the name at the target", places(found, *NAME_FORMS), {"traffic", "memory", "state"})
    # In so much memory any four bytes may turn up, so only the address as text counts there.
    in_memory = places({"memory": found.pop("memory")}, ADDRESS.encode())
    lab.check("the address at the target", places(found, *ADDRESS_FORMS) | in_memory, set())
