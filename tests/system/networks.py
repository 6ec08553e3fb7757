"""The client on a slow link, behind a captive portal, on filtered and IPv6-only networks, with a
wrong clock or URL, on addresses that come late, and with nothing to do.
"""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dns.exception
import dns.message
import dns.query

from lib.hostile_networks import Resolver, SlowLink, captive_portal
from lib.hosts import Host, make_switch
from lib.lab import BINARIES, CLIENT, Lab, ask, eventually, fetch, open_lab, stop, text, verdict
from lib.web import Response, canned_server
from lib.zones import Zone, serve, spoil_signature

Process = subprocess.Popen[bytes]
HOME = "10.9.0.1"
RELAY = "10.9.0.2"
TARGET = "10.9.0.3"
HOSTS = {"relay.example": RELAY, "target.example": TARGET}
PINNED = f"""outbound.bootstrap = []
outbound.hosts = {{ "relay.example" = ["{RELAY}"], "target.example" = ["{TARGET}"] }}
"""
ADMIN = "127.0.0.1:9153"
KEY_PATH = "/.well-known/odohconfigs"
QUAD9 = "9.9.9.9"
NAT64 = "2a00:64::"
SLOWEST_ROUND_TRIP = 3.0
IDLE_SECONDS = 10


def start_servers(lab: Lab) -> list[Process]:
    names = [*HOSTS, "portal.example"]
    lab.run(str(BINARIES / "odoh-relay"), "make-certs", "--out=.", *names, QUAD9)
    records = ["*.wild A 198.41.0.1", "ntp A 198.41.0.2", "bad.ntp A 198.41.0.3"]
    damage = spoil_signature("bad.ntp.example.", "A")
    example = Zone("example.", records, "ED25519", damage=damage)
    configs = {
        "target": """resolver.root_hints = "root.hints"
        resolver.trust_anchors = ["root.ds"]
        resolver.query_loopback = true""",
        "relay": f"""listen.admin = ["{RELAY}:9153"]
        targets.private_networks = ["{TARGET}", "{HOME}"]
        targets.allow = ["target.example", "portal.example"]
        outbound.ca_files = ["ca.pem"]
        outbound.hosts = {{ "target.example" = ["{TARGET}"], "portal.example" = ["{HOME}"] }}""",
    }
    servers = []
    for role, config in configs.items():
        address = HOSTS[f"{role}.example"]
        with Host(lab, role, address):
            if role == "target":
                serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
            else:
                # The relay stands in for a NAT64 gateway too, by having its own translated address.
                lab.run(*f"ip address add {NAT64}198.41.0.9/64 dev cable nodad".split())
            tls = f'tls = {{ cert = "{role}.example.pem", key = "{role}.example.key" }}'
            servers.append(lab.start_ours(role, (address, 443), f"{tls}\n{config}"))
    return servers


def servers_at(relay_path: str, target: str) -> str:
    return f"""relays = [{{ url = "https://relay.example{relay_path}" }}]
    targets = [{{ url = "https://{target}" }}]"""


@contextmanager
def client(lab: Lab, config: str, *wrapper: str, keeps_state: bool = False) -> Iterator[Process]:
    """Runs a client. Unless it keeps the state of the one before, this is its first start."""
    if not keeps_state:
        lab.run("rm", "-rf", "client-state")
    servers = "" if "relays =" in config else servers_at("/proxy", "target.example/dns-query")
    listen = "" if "listen.dns" in config else f'listen.dns = ["{text(CLIENT)}"]'
    lab.write(
        "client.toml",
        f"""state_dir = "client-state"
        {listen}
        listen.admin = ["{ADMIN}"]
        network.resolver_files = ["resolv.conf"]
        outbound.ca_files = ["ca.pem"]
        {servers}
        {config}""",
    )
    process = lab.start(CLIENT, *wrapper, str(BINARIES / "odoh-client"), "-c", "client.toml")
    yield process
    stop(process)


def doctor(lab: Lab, *wrapper: str) -> str:
    command = [*wrapper, str(BINARIES / "odoh-client"), "-c", "client.toml", "doctor"]
    return subprocess.run(command, cwd=lab.folder, capture_output=True, text=True).stdout


def trouble() -> str | None:
    found = json.loads(fetch(f"http://{ADMIN}/api/status"))["trouble"]
    return str(found["kind"]) if found else None


def new_name() -> str:
    return f"n{os.urandom(4).hex()}.wild.example"


def is_answered(name: str = "") -> bool:
    return bool(ask(CLIENT, name or new_name()).answer)


def relay_responses() -> int:
    metrics = fetch(f"http://{RELAY}:9153/metrics")
    return sum(map(int, re.findall(r"^odoh_http_responses_total.* (\d+)$", metrics, re.MULTILINE)))


def check_slow_link(lab: Lab) -> None:
    link = SlowLink(lab, HOME)
    with link.slowed([RELAY], SLOWEST_ROUND_TRIP), client(lab, PINNED) as process:
        first = new_name()
        lab.check(
            "a first name, asked until it is answered", eventually(lambda: is_answered(first)), True
        )
        before = relay_responses()
        lab.check("later names", [is_answered() for _ in range(3)], [True] * 3)
        # The first probe may end after the count has begun.
        lab.check("requests for them", relay_responses() - before in (3, 4), True)
        lab.check("warnings", re.findall("WARN.*", lab.log(process)), [])
    with client(lab, PINNED):
        lab.check("before the link slows", is_answered(), True)
        with link.slowed([RELAY], SLOWEST_ROUND_TRIP):
            lab.check("after it has", [is_answered() for _ in range(2)], [True] * 2)


def check_captive_portal(lab: Lab) -> None:
    resolver = Resolver("127.0.6.1", HOSTS)
    saved = lab.folder / "client-state/addresses.json"
    for is_known in (False, True):
        # A portal has to intercept a client that knows its relay's address.
        portal = ExitStack()
        intercepted = [RELAY] if is_known else []
        portal.enter_context(captive_portal(lab, resolver, intercepted, "portal.example"))
        with client(lab, 'outbound.bootstrap = ["127.0.6.1"]', keeps_state=is_known) as process:
            lab.check("the log", lab.wait_for(process, "Run `odoh-client portal`"), True)
            lab.check("the dashboard", trouble(), "captive_portal")
            lab.check("doctor", "Run `odoh-client portal`" in doctor(lab), True)
            portal.close()
            lab.check("after the log-in", (eventually(is_answered), trouble()), (True, None))
        lab.check("saved", json.loads(saved.read_text())["hosts"], {"relay.example": [RELAY]})


def check_bootstrap(lab: Lab) -> None:
    lab.run(*f"ip address add {QUAD9} dev lo".split())
    network = Resolver(HOME, HOSTS)
    lab.write("resolv.conf", f"nameserver {HOME}\n")
    local_data = "\n".join(f'local-data: "{name} A {address}"' for name, address in HOSTS.items())
    unbound = lab.start_unbound(f"""interface: {QUAD9}@443
        interface: {QUAD9}@853
        access-control: 0.0.0.0/0 allow
        tls-service-key: "{lab.folder}/{QUAD9}.key"
        tls-service-pem: "{lab.folder}/{QUAD9}.pem"
        {local_data}""")
    for config in ("", f'outbound.bootstrap = ["tls://{QUAD9}"]'):
        with client(lab, config):
            lab.check(f"encrypted bootstrap {config}", (is_answered(), network.asked), (True, []))
    stop(unbound)
    with client(lab, ""):
        lab.check("the network's resolver is the last resort", is_answered(), True)
    lab.check("the names that it sees", set(network.asked), set(HOSTS))
    with client(lab, PINNED, "env", "HTTPS_PROXY=http://me:secret@127.0.0.1:1") as process:
        said = lab.log(process), doctor(lab, "env", "ALL_PROXY=socks5://127.0.0.1:1")
        lab.check(
            "a proxy variable",
            ["_PROXY is set, but is not used" in each for each in said],
            [True] * 2,
        )
        lab.check("it is not used or shown", (is_answered(), "secret" in said[0]), (True, False))


def check_ipv6_only(lab: Lab) -> None:
    def synthesised() -> tuple[str, bool, list[str]]:
        return verdict(ask(CLIENT, "www.wild.example", "AAAA"))

    def expected(prefix: str) -> tuple[str, bool, list[str]]:
        return "NOERROR", False, [f"www.wild.example. aaaa {prefix}c629:1"]

    lab.run(*f"ip address add {NAT64}53/64 dev switch nodad".split())
    # No route leads to the relay's IPv4 address.
    table = {"relay.example": "198.41.0.9", "ipv4only.arpa": f"{NAT64}192.0.0.170"}
    network = Resolver(f"{NAT64}53", table)
    lab.write("resolv.conf", f"nameserver {NAT64}53\n")
    with client(lab, ""):
        lab.check("an IPv4-only relay and name", synthesised(), expected(NAT64))
        network.table["ipv4only.arpa"] = "fd64::192.0.0.171"
        lab.write("resolv.conf", f"# Another network.\nnameserver {NAT64}53\n")
        lab.check("the next network", eventually(lambda: synthesised() == expected("fd64::")), True)
        lab.run(*"ip route add default dev switch".split())
        lab.check(
            "a network with IPv4", eventually(lambda: synthesised() == ("NOERROR", True, [])), True
        )
        lab.run(*"ip route delete default".split())
    lab.run(*f"ip address delete {NAT64}53/64 dev switch".split())


def check_clock(lab: Lab) -> None:
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    offset = lab.folder / "offset"
    shifted = (
        f"env LD_PRELOAD={library} FAKETIME_TIMESTAMP_FILE={offset} FAKETIME_NO_CACHE=1"
        " FAKETIME_DONT_FAKE_MONOTONIC=1"
    ).split()
    config = f"""{PINNED}
    clock.time_servers = ["ntp.example"]
    dnssec = {{ validate = true, trust_anchors = ["root.ds"] }}"""
    time_server = "NOERROR", False, ["ntp.example. a 198.41.0.2"]
    offset.write_text("-400d")
    with client(lab, config, *shifted) as process:
        lab.check("a time server", verdict(ask(CLIENT, "ntp.example")), time_server)
        lab.check("a forged one", verdict(ask(CLIENT, "bad.ntp.example"))[0], "SERVFAIL")
        lab.check("any other name", is_answered(), False)
        lab.check(
            "the warning",
            (lab.wait_for(process, "clock seems to be behind"), trouble()),
            (True, "clock_behind"),
        )
        lab.check("saved keys", (lab.folder / "client-state/target-keys.json").exists(), False)
        offset.write_text("+0d")
        lab.check("once the clock is set", (eventually(is_answered), trouble()), (True, None))
        lab.check(
            "a time server is proved again",
            eventually(lambda: verdict(ask(CLIENT, "ntp.example"))[1]),
            True,
        )
    offset.write_text("+4000d")
    with client(lab, config, *shifted):
        lab.check("an expired certificate", is_answered("ntp.example"), False)


def check_listeners(lab: Lab) -> None:
    def rcode(server: str, source: str | None = None) -> str:
        query = dns.message.make_query("localhost", "A")
        try:
            return dns.query.udp(query, server, timeout=1, source=source).rcode().name
        except (OSError, ValueError, dns.exception.Timeout):
            return "silence"

    addresses = [text(CLIENT), "10.7.0.1:53", "[2a00:1::1]:53", "[fe80::53%lan]:53"]
    with client(lab, f"{PINNED}\nlisten.dns = {json.dumps(addresses)}"):
        for command in (
            "link add lan up type veth peer name lan-peer",
            "link set lan-peer up",
            "address add 10.7.0.1/24 dev lan",
            "address add fe80::53/64 dev lan nodad",
            "address add 2a00:1::1/64 dev lan nodad",
            "address add 2a00:1::2/128 dev lo",
            "address add 2a00:2::2/128 dev lo",
        ):
            lab.run("ip", *command.split())
        lab.check("an address that comes late", rcode("10.7.0.1"), "NOERROR")
        lab.check(
            "an interface that does", eventually(lambda: rcode("fe80::53%lan") == "NOERROR"), True
        )
        got = [rcode("2a00:1::1", source) for source in ("2a00:1::2", "2a00:2::2")]
        lab.check("a neighbour and a stranger", got, ["NOERROR", "REFUSED"])
    lab.run(*"ip link delete lan".split())


def check_messages(lab: Lab) -> None:
    page = {KEY_PATH: Response(200, b"<html>Welcome</html>", {"content-type": "text/html"})}
    at_key_path = f"https://portal.example{KEY_PATH} must serve a key list"
    mistakes = {
        ("/proxy", "target.example/typo"): (
            "the target answered 404 Not Found",
            "check the path in https://target.example/typo",
        ),
        ("/typo", "target.example/dns-query"): (
            "the relay answered 404 Not Found",
            "check the path in https://relay.example/typo",
        ),
        ("/proxy", "other.example/dns-query"): (
            "the relay answered 403 Forbidden",
            "does not admit the target https://other.example/dns-query",
        ),
        ("/proxy", "portal.example/dns-query"): ("has no copy", at_key_path),
    }
    with canned_server(lab, "portal.example", (HOME, 443), page):
        for urls, wanted in mistakes.items():
            with client(lab, PINNED + servers_at(*urls)) as process:
                lab.wait_for(process, "Fix:")
                for said in (lab.log(process), doctor(lab)):
                    lab.check(said, [words in said for words in wanted], [True, True])


def check_moved_relay(lab: Lab) -> None:
    """The relay's old address still has its certificate, but no longer relays."""
    resolver = Resolver("127.0.6.2", HOSTS | {"relay.example": "127.0.6.3"})
    config = 'outbound.bootstrap = ["127.0.6.2"]\nprivacy.key_fetch = "relay"'
    with canned_server(lab, "relay.example", ("127.0.6.3", 443), {}, 503), client(lab, config):
        lab.check("at the old address", is_answered(), False)
        resolver.table = HOSTS
        lab.check("at the new one", eventually(is_answered), True)


def check_idling(lab: Lab, servers: list[Process]) -> None:
    def wakes(process: Process) -> int:
        statuses = (path.read_text() for path in Path(f"/proc/{process.pid}/task").glob("*/status"))
        return sum(
            map(
                int,
                re.findall(r"^voluntary_ctxt_switches:\s+(\d+)", "".join(statuses), re.MULTILINE),
            )
        )

    with client(lab, PINNED) as process:
        lab.check("before idling", is_answered(), True)
        time.sleep(2)
        daemons = [process, *servers]
        before = list(map(wakes, daemons))
        time.sleep(IDLE_SECONDS)
        counts = [wakes(daemon) - count for daemon, count in zip(daemons, before, strict=True)]
        lab.check(f"wakes {counts}", max(counts) <= 2 * IDLE_SECONDS, True)


with open_lab() as lab:
    make_switch(lab, HOME)
    servers = start_servers(lab)
    check_idling(lab, servers)
    check_captive_portal(lab)
    check_bootstrap(lab)
    check_moved_relay(lab)
    check_messages(lab)
    check_ipv6_only(lab)
    check_clock(lab)
    check_listeners(lab)
    check_slow_link(lab)
