"""Runs the daemons under test, and third-party servers, in a scratch folder, on loopback."""

from __future__ import annotations

import ctypes
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import dns.flags
import dns.message
import dns.query
import dns.rcode
import dns.rdatatype

BINARIES = Path(os.environ.get("ODOH_BIN", "target/release")).resolve()
PROJECT = Path(__file__).resolve().parents[3]
ROLES = ("client", "relay", "target")
Address = tuple[str, int]

CLIENT: Address = ("127.0.0.1", 5301)
RELAY: Address = ("127.0.0.2", 443)
TARGET: Address = ("127.0.0.3", 443)
TARGET_DNS: Address = ("127.0.0.3", 5303)
FORWARDER: Address = ("127.0.0.5", 5305)
UNBOUND: Address = ("127.0.0.4", 5304)
# The address by which each daemon is seen to have started.
LISTENERS = {"target": TARGET_DNS, "relay": RELAY, "client": CLIENT}
SYS_LANDLOCK_CREATE_RULESET = 444

# Makes a daemon trust the lab's CA, and find the relay and the target without DNS.
OUTBOUND = f"""
[outbound]
ca_files = ["ca.pem"]
hosts = {{ "relay.example" = ["{RELAY[0]}"], "target.example" = ["{TARGET[0]}"] }}
"""
# Makes a target resolve from the lab's root.
RESOLVER = """
resolver = { root_hints = "root.hints", trust_anchors = ["root.ds"], query_loopback = true }
"""
# Configuration for installed daemons, which find the lab's files beside their configuration file.
INSTALLED_KEYS = {
    "target": f"""listen.https = ["{TARGET[0]}:{TARGET[1]}"]
    resolver.root_hints = "root.hints"
    resolver.trust_anchors = ["root.ds"]
    resolver.query_loopback = true""",
    "relay": f"""listen.https = ["{RELAY[0]}:{RELAY[1]}"]
    targets.private_networks = ["{TARGET[0]}"]""",
    "client": """relays = [{ url = "https://relay.example/proxy" }]
    targets = [{ url = "https://target.example/dns-query" }]""",
}


class Lab:
    """A scratch folder, the servers that run in it, and the count of passed and failed checks."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[subprocess.Popen[bytes]] = []
        self.passed = self.failed = 0
        # The program that `start_ours` runs for each role.
        self.programs = {role: BINARIES / f"odoh-{role}" for role in ROLES}

    def write(self, name: str, text: str) -> str:
        """Writes a file in the scratch folder, and returns its path."""
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def run(self, *command: str) -> str:
        """Runs a command that must succeed, and returns its output."""
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=60)
        if done.returncode:
            raise RuntimeError(f"{command} failed: {done.stdout}{done.stderr}")
        return done.stdout.strip()

    def command(self, role: str, *arguments: str, code: int = 0) -> str:
        """Runs one of a daemon's commands, checks its exit code, and returns its output."""
        command = [str(self.programs[role]), "--config", f"{role}.toml", *arguments]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=150)
        self.check(f"{role} {arguments}: {done.stdout}{done.stderr}", done.returncode, code)
        return done.stdout + done.stderr

    def says(self, said: str, *wanted: str) -> None:
        """Checks that a program has said each of `wanted`."""
        self.check(said, [words for words in wanted if words not in said], [])

    def edit(self, name: str, old: str, new: str) -> None:
        """Replaces text in a file of the scratch folder."""
        before = (self.folder / name).read_text()
        self.check(f"{name} has {old}", old in before, True)
        self.write(name, before.replace(old, new))

    def start(self, listens: Address, *command: str) -> subprocess.Popen[bytes]:
        """Starts a server, and waits until it takes TCP connections."""
        with (self.folder / f"{len(self.processes)}.log").open("wb") as output:
            process = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output)
        self.processes.append(process)
        deadline = time.monotonic() + 30
        while process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(listens) == 0:
                    return process
            time.sleep(0.02)
        raise RuntimeError(f"{command[0]} did not start: {self.log(process)}")

    def log(self, process: subprocess.Popen[bytes]) -> str:
        return (self.folder / f"{self.processes.index(process)}.log").read_text()

    def wait_for(self, process: subprocess.Popen[bytes], words: str) -> bool:
        """Waits until the process has logged `words`, and returns whether it did."""
        return eventually(lambda: words in self.log(process))

    def check(self, what: str, got: object, wanted: object) -> None:
        """Counts one check. A failure is printed, and the script goes on."""
        if got == wanted:
            self.passed += 1
        else:
            self.failed += 1
            print(f"FAIL {what}\n  got    {got}\n  wanted {wanted}")

    def make_certificates(self, *extensions: str) -> None:
        """Writes `ca.pem`, and `HOST.pem` with `HOST.key` for each server of the lab."""
        new = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split()
        self.run(*new, "-subj", "/CN=Test CA", "-keyout", "ca.key", "-out", "ca.pem")
        names = {
            "relay": "DNS:relay.example",
            "target": "DNS:target.example,DNS:*.many.example",
            "unbound": f"IP:{UNBOUND[0]}",
            "web": "DNS:ca.example,DNS:lists.example,DNS:gitlab.com",
        }
        for host, name in names.items():
            self.run(
                *new,
                *f"-subj /CN={host} -CA ca.pem -CAkey ca.key".split(),
                *f"-keyout {host}.key -out {host}.pem".split(),
                *f"-addext subjectAltName={name}".split(),
                *"-addext basicConstraints=CA:FALSE".split(),
                *(word for extension in extensions for word in ("-addext", extension)),
            )

    def start_ours(self, role: str, listens: Address, config: str) -> subprocess.Popen[bytes]:
        self.write(f"{role}.toml", f'state_dir = "{role}-state"\n{config}')
        program = str(self.programs[role])
        return self.start(listens, program, "--log-format=json", "--config", f"{role}.toml")

    def start_target(self, extra: str = "", resolver: str = "") -> subprocess.Popen[bytes]:
        """Starts a target that resolves from `root.hints` and `root.ds`.

        `extra` has top-level configuration keys, and `resolver` has keys for that table.
        """
        config = f"""
        {extra}
        listen.https = ["{text(TARGET)}"]
        listen.dns = ["{text(TARGET_DNS)}"]
        tls = {{ cert = "target.pem", key = "target.key" }}
        [resolver]
        root_hints = "root.hints"
        trust_anchors = ["root.ds"]
        query_loopback = true
        {resolver}
        """
        return self.start_ours("target", TARGET_DNS, config + OUTBOUND)

    def start_forwarder(self, upstreams: list[str]) -> subprocess.Popen[bytes]:
        """Starts a second target, which forwards every name and validates from `root.ds`."""
        config = f"""
        state_dir = "forwarder-state"
        listen = {{ https = [], dns = ["{text(FORWARDER)}"] }}
        cache.persist = false
        resolver.trust_anchors = ["root.ds"]
        routes = [{{ names = ["."], upstreams = {upstreams} }}]
        """
        path = self.write("forwarder.toml", config + OUTBOUND)
        return self.start(FORWARDER, str(BINARIES / "odoh-target"), "--config", path)

    def start_relay(self, extra: str = "") -> subprocess.Popen[bytes]:
        config = f"""
        {extra}
        listen.https = ["{text(RELAY)}"]
        tls = {{ cert = "relay.pem", key = "relay.key" }}
        targets.private_networks = ["{TARGET[0]}"]
        """
        return self.start_ours("relay", RELAY, config + OUTBOUND)

    def start_client(
        self, key_fetch: str, extra: str = "", suite: str = "x25519", path: str = "/dns-query"
    ) -> subprocess.Popen[bytes]:
        config = f"""
        {extra}
        listen.dns = ["{text(CLIENT)}"]
        relays = [{{ url = "https://relay.example/proxy" }}]
        targets = [{{ url = "https://target.example{path}", suite = "{suite}" }}]
        privacy.key_fetch = "{key_fetch}"
        """
        return self.start_ours("client", CLIENT, config + OUTBOUND)

    def start_unbound(self, extra: str = "") -> subprocess.Popen[bytes]:
        """Starts an Unbound that resolves from `root.hints` and `root.ds`."""
        root = f"""root-hints: "{self.folder}/root.hints"
        trust-anchor-file: "{self.folder}/root.ds"
        """
        return self.start_bare_unbound(root + extra)

    def start_bare_unbound(self, settings: str) -> subprocess.Popen[bytes]:
        config = f"""server:
        interface: {UNBOUND[0]}@{UNBOUND[1]}
        chroot: ""
        username: ""
        pidfile: ""
        use-syslog: no
        do-ip6: no
        do-not-query-localhost: no
        {settings}
        """
        return self.start(UNBOUND, "unbound", "-d", "-c", self.write("unbound.conf", config))

    def bundle(self, role: str) -> str:
        """Writes the certificate and its key into one file, as HAProxy wants them."""
        parts = [(self.folder / f"{role}.{kind}").read_text() for kind in ("pem", "key")]
        return self.write(f"{role}.both", "".join(parts))

    def start_haproxy(
        self, role: str, at: Address, rules: str, protocol: str = "h2"
    ) -> subprocess.Popen[bytes]:
        """Starts HAProxy in place of the relay or the target, with that role's certificate."""
        config = f"""defaults
            mode http
            timeout connect 5s
            timeout client 30s
            timeout server 30s
        listen {role}
            bind {text(at)} ssl crt {self.bundle(role)} alpn {protocol}
            {rules}
"""
        return self.start(at, "haproxy", "-db", "-f", self.write(f"{role}.cfg", config))


def text(address: Address) -> str:
    """Formats an address as `host:port`."""
    return f"{address[0]}:{address[1]}"


def eventually(condition: Callable[[], object]) -> bool:
    """Polls for up to a minute, and returns whether the condition came true."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        if condition():
            return True
        time.sleep(0.1)
    return False


def has_landlock() -> bool:
    return bool(ctypes.CDLL(None).syscall(SYS_LANDLOCK_CREATE_RULESET, None, 0, 1) > 0)


def fetch(url: str) -> str:
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return str(response.read().decode())


def stop(process: subprocess.Popen[bytes]) -> int:
    process.terminate()
    return process.wait(timeout=30)


def ask(
    server: Address, name: str, rdtype: str = "A", source: str | None = None
) -> dns.message.Message:
    query = dns.message.make_query(name, rdtype, want_dnssec=True, payload=1232)
    host, port = server
    return dns.query.udp_with_fallback(query, host, timeout=12, port=port, source=source)[0]


def verdict(reply: dns.message.Message) -> tuple[str, bool, list[str]]:
    """Returns the response code, the AD flag, and the records without signatures and TTLs."""
    records = [
        f"{rrset.name} {rrset.rdtype.name} {data}".lower()
        for rrset in reply.answer
        for data in rrset
        if rrset.rdtype != dns.rdatatype.RRSIG
    ]
    return dns.rcode.to_text(reply.rcode()), bool(reply.flags & dns.flags.AD), sorted(records)


@contextmanager
def open_lab(needs_isolation: bool = True) -> Iterator[Lab]:
    """Yields a lab. Afterwards stops its servers, and exits with 1 unless every check passed."""
    links = [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]
    if links and needs_isolation:
        sys.exit("run this in a network namespace of its own, as .ci/run does")
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder))
        try:
            yield lab
        finally:
            for process in lab.processes:
                stop(process)
    print(f"{lab.passed} passed, {lab.failed} failed")
    sys.exit(1 if lab.failed or not lab.passed else 0)
