"""A client, two relays and two targets under mixed load, through one fault after another.

The argument is the least number of seconds. There are at least two rounds of faults, and each round
is finished. Keys rotate every five seconds.
"""

import random
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

import dns.exception
import dns.message
import dns.query

from lib.hostile_networks import Resolver, SlowLink, captive_portal
from lib.hosts import Host, make_switch
from lib.lab import BINARIES, CLIENT, Lab, open_lab, text, verdict
from lib.loads import mebibytes
from lib.zones import Zone, serve, serve_again, spoil_signature

SECONDS = int(sys.argv[1]) if sys.argv[1:] else 60
RATE = 100 if sys.argv[1:] else 25
# The seconds that a fault lasts, and the seconds of recovery after it.
FAULT_TIMES = (4, 2)
# A total outage lasts longer than a query's timeout. Its recovery is counted apart.
OUTAGE_TIMES = (7, 5)
OUTAGES = ("a captive portal", "no path")
# A slow link lasts for several of its round trips.
SLOW_LINK_TIMES = (8, 2)
SLOW_ROUND_TRIP = 1.7
LOSS_PERCENT = 3
# The load ends by itself this many seconds after SECONDS, which leaves time for two more rounds.
MAX_OVERTIME = 300
# Extended DNS errors (RFC 8914).
OUTAGE_ERRORS = {22, 23}
STALE_ERRORS = {3, 19}
# The growth allowed after the round in which a third of the run has passed. The caches are small,
# and full by then. The allocator keeps the memory of a fault's peak, so each must have occurred.
MAX_GROWTH_MIB = 4
MAX_GROWTH_DESCRIPTORS = 8
ADDRESSES = {
    "relay1": "10.9.0.2",
    "relay2": "10.9.0.3",
    "target1": "10.9.0.4",
    "target2": "10.9.0.5",
}
HOME = "10.9.0.1"
RELAYS = [ADDRESSES["relay1"], ADDRESSES["relay2"]]
PINNED_HOSTS = ", ".join(f'"{name}.example" = ["{address}"]' for name, address in ADDRESSES.items())
# The zone of a name, and its verdict. `*` stands for the name.
VERDICTS = {
    "wild.example": ("NOERROR", True, ["*. a 192.0.2.1"]),
    "plain.example": ("NOERROR", False, ["*. a 192.0.2.2"]),
    "absent.example": ("NXDOMAIN", True, []),
    "bad.example": ("SERVFAIL", False, []),
    "ads.example": ("NXDOMAIN", False, []),
}
CONFIGS = {
    "relay": f"""targets.private_networks = ["10.9.0.0/24"]
    outbound.hosts = {{ {PINNED_HOSTS} }}
    key_copy = {{ min_age = "1s", refresh_every = "1s" }}""",
    "target": """cache = { size = "1MiB", save_every = "5s" }
    resolver = { root_hints = "root.hints", trust_anchors = ["root.ds"], query_loopback = true }""",
    "client": f"""listen.dns = ["{text(CLIENT)}"]
    relays = [{{ url = "https://relay1.example/" }}, {{ url = "https://relay2.example/" }}]
    targets = [
        {{ url = "https://target1.example/dns-query" }},
        {{ url = "https://target2.example/dns-query" }},
    ]
    privacy = {{ key_fetch = "relay", key_refetch_every = "1s" }}
    outbound.bootstrap = ["{HOME}"]
    cache.size = "256KiB"
    filter.block = ["blocked"]""",
}
# The anonymous memory in MiB, and the descriptors, of each long-lived daemon.
ResourceUse = dict[str, tuple[float, int]]


class Daemons:
    """The five daemons. The client, relay1 and target1 are never killed, so their growth shows."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.hosts = {name: Host(lab, name, address) for name, address in ADDRESSES.items()}
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.link = SlowLink(lab, HOME)
        self.resolver = Resolver(HOME, {f"{name}.example": at for name, at in ADDRESSES.items()})

    def configure(self, name: str, rotate_every: str = "5s") -> None:
        role = name.rstrip("12")
        config = f"""state_dir = "{name}"
        outbound.ca_files = ["certs/ca.pem"]
        {CONFIGS[role]}
        """
        if role == "target":
            config += f'keys.rotate_every = "{rotate_every}"\n'
        if name in ADDRESSES:
            config += (
                f'tls = {{ cert = "certs/{name}.example.pem", key = "certs/{name}.example.key" }}'
            )
        self.lab.write(f"{name}.toml", config)

    def start(self, name: str) -> None:
        self.configure(name)
        at = (ADDRESSES[name], 443) if name in ADDRESSES else CLIENT
        command = str(BINARIES / f"odoh-{name.rstrip('12')}"), "-c", f"{name}.toml"
        with self.hosts.get(name, nullcontext()):
            self.running[name] = self.lab.start(at, *command)

    @contextmanager
    def killed(self, name: str) -> Iterator[None]:
        self.running[name].kill()
        yield
        self.start(name)

    @contextmanager
    def reloaded(self) -> Iterator[None]:
        for daemon in self.running.values():
            daemon.send_signal(signal.SIGHUP)
        yield

    @contextmanager
    def lossy(self) -> Iterator[None]:
        with ExitStack() as stack:
            for host in self.hosts.values():
                stack.enter_context(host.losing(LOSS_PERCENT))
            yield

    def rotate_keys_every(self, period: str) -> None:
        for name in ("target1", "target2"):
            self.configure(name, period)
            self.running[name].send_signal(signal.SIGHUP)

    @contextmanager
    def slow(self) -> Iterator[None]:
        """A key would not last for the round trips of its own fetch, so the rotation pauses."""
        self.rotate_keys_every("1h")
        time.sleep(3)
        with self.link.slowed(RELAYS, SLOW_ROUND_TRIP):
            yield
        time.sleep(2 * SLOW_ROUND_TRIP)
        self.rotate_keys_every("5s")

    def behind_portal(self) -> AbstractContextManager[None]:
        return captive_portal(self.lab, self.resolver, RELAYS, "certs/portal.example")

    @contextmanager
    def cut_off(self, *names: str) -> Iterator[None]:
        with ExitStack() as stack:
            for name in names:
                stack.enter_context(self.hosts[name].unplugged())
            yield

    def resource_use(self) -> ResourceUse:
        steady = {name: self.running[name] for name in ("client", "relay1", "target1")}
        return {
            name: (mebibytes(one, "RssAnon"), len(list(Path(f"/proc/{one.pid}/fd").iterdir())))
            for name, one in steady.items()
        }


def judge(reply: dns.message.Message, name: str, zone: str) -> str:
    """Returns "right", "stale", "lost" or "wrong"."""
    rcode, is_secure, lines = VERDICTS[zone]
    records = [line.replace("*", name) for line in lines]
    errors = {getattr(option, "code", 0) for option in reply.options}
    # The extended error tells an outage from a bogus answer's SERVFAIL.
    if verdict(reply) == (rcode, is_secure, records) and not errors & OUTAGE_ERRORS:
        return "right"
    # An expired answer must say so, and has no AD flag.
    if verdict(reply) == (rcode, False, records) and errors & STALE_ERRORS:
        return "stale"
    if verdict(reply)[0] == "SERVFAIL":
        return "lost"
    print(f"wrong: {reply}")
    return "wrong"


class Load:
    """Half of the names are new, and one query in ten goes over TCP. None is sent twice."""

    def __init__(self) -> None:
        self.outcomes: list[tuple[str, str]] = []
        self.phase = "calm"
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self.run)

    def run(self) -> None:
        rng = random.Random(1)
        began = time.monotonic()
        with ThreadPoolExecutor(6 * RATE) as pool:
            for number in range(RATE * (SECONDS + MAX_OVERTIME)):
                if self.stopping.wait(max(0, began + number / RATE - time.monotonic())):
                    return
                label = rng.choice([f"n{number}", f"popular{rng.randrange(20)}"])
                pool.submit(self.ask, label, rng.choice(list(VERDICTS)), rng.random() < 0.1)

    def ask(self, label: str, zone: str, over_tcp: bool) -> None:
        name = f"{label}.{zone}"
        phase_when_sent = self.phase
        query = dns.message.make_query(name, "A", want_dnssec=True)
        send = dns.query.tcp if over_tcp else dns.query.udp
        try:
            outcome = judge(send(query, CLIENT[0], timeout=6, port=CLIENT[1]), name, zone)
        except (OSError, EOFError, dns.exception.DNSException):
            outcome = "lost"
        # A query that was still in flight when the outage began counts towards the outage.
        self.outcomes.append((self.phase if self.phase in OUTAGES else phase_when_sent, outcome))


def recovery_from(outage: str) -> str:
    return f"recovery from {outage}"


def run_round(daemons: Daemons, load: Load) -> list[str]:
    """Causes each fault once. Returns the names of the phases that the load went through."""
    faults: dict[str, Callable[[], AbstractContextManager[None]]] = {
        "packet loss": daemons.lossy,
        "a relay is killed": lambda: daemons.killed("relay2"),
        "a target is cut off": lambda: daemons.cut_off("target1"),
        "a captive portal": daemons.behind_portal,
        "reloads": daemons.reloaded,
        "a relay is cut off": lambda: daemons.cut_off("relay1"),
        "a target is killed": lambda: daemons.killed("target2"),
        "a slow link": daemons.slow,
        "no path": lambda: daemons.cut_off("relay1", "relay2"),
    }
    times = dict.fromkeys(OUTAGES, OUTAGE_TIMES) | {"a slow link": SLOW_LINK_TIMES}
    phases = []
    for name, fault in faults.items():
        lasts, calm = times.get(name, FAULT_TIMES)
        load.phase = name
        phases.append(name)
        with fault():
            time.sleep(lasts)
        if name in OUTAGES:
            load.phase = recovery_from(name)
            phases.append(load.phase)
        time.sleep(calm)
    return phases


def check_growth(lab: Lab, early: ResourceUse, late: ResourceUse) -> None:
    for name, (memory, descriptors) in late.items():
        old_memory, old_descriptors = early[name]
        print(
            f"{name}: {old_memory:.1f} to {memory:.1f} MiB,",
            f"{old_descriptors} to {descriptors} descriptors",
        )
        lab.check(f"{name}'s memory has grown", memory - old_memory > MAX_GROWTH_MIB, False)
        has_more = descriptors - old_descriptors > MAX_GROWTH_DESCRIPTORS
        lab.check(f"{name}'s descriptors have grown", has_more, False)


def check_phase(lab: Lab, load: Load, phase: str) -> None:
    counts = Counter(outcome for when, outcome in load.outcomes if when == phase)
    kinds = ("right", "stale", "lost", "wrong")
    print(f"{phase}:", ", ".join(f"{counts[kind]} {kind}" for kind in kinds))
    lab.check(f"{phase}: right and wrong", (counts["right"] > 0, counts["wrong"]), (True, 0))
    if phase in map(recovery_from, OUTAGES):
        # The next phase, which may lose nothing, shows that the recovery was complete.
        return
    lab.check(f"{phase}: queries were lost", counts["lost"] > 0, phase in OUTAGES)
    if phase not in (*OUTAGES, "a slow link"):
        lab.check(f"{phase}: stale answers", counts["stale"], 0)


def soak(lab: Lab, daemons: Daemons, load: Load) -> None:
    def run_rounds_until(deadline: float) -> list[str]:
        while True:
            phases = run_round(daemons, load)
            if time.monotonic() > deadline:
                return phases

    began = time.monotonic()
    run_rounds_until(began + SECONDS / 3)
    early = daemons.resource_use()
    phases = run_rounds_until(began + SECONDS)
    late = daemons.resource_use()
    load.stopping.set()
    load.thread.join()
    check_growth(lab, early, late)
    for phase in phases:
        check_phase(lab, load, phase)


with open_lab() as lab:
    make_switch(lab, HOME)
    daemons = Daemons(lab)
    load = Load()
    lab.run(
        str(BINARIES / "odoh-relay"),
        "make-certs",
        "--out=certs",
        *(f"{name}.example" for name in [*ADDRESSES, "portal"]),
    )
    lab.write("blocked", "ads.example\n")
    plain = Zone("plain.example.", ["* A 192.0.2.2"])
    damage = spoil_signature("*.bad.example.", "A")
    example = Zone(
        "example.",
        ["*.wild A 192.0.2.1", "*.bad A 192.0.2.1"],
        "ED25519",
        damage=damage,
        children=[plain],
    )
    with daemons.hosts["target1"]:
        serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    with daemons.hosts["target2"]:
        serve_again(lab)
    for name in [*ADDRESSES, "client"]:
        daemons.start(name)
    load.thread.start()
    try:
        soak(lab, daemons, load)
    finally:
        load.stopping.set()
    lab.check("the portal is named", "captive portal" in lab.log(daemons.running["client"]), True)
    lab.check(
        "panics", [name for name, one in daemons.running.items() if "panicked" in lab.log(one)], []
    )
