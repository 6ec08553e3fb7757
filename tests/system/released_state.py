"""Gives the daemons a sample of each released state file, and checks that they act on its content.

Each case runs twice, with the sample and without it. The two outcomes differ, which shows that the
first comes from the sample. `cargo test` checks that no field of a sample is lost on saving.
"""

import base64
import json
import re
import shutil
import signal
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_private_key

from lib import fixed_world as world
from lib.fixed_world import ADMIN, FIRST_KEY, PATH, SECOND_KEY
from lib.lab import (
    CLIENT,
    PROJECT,
    RELAY,
    ROLES,
    TARGET,
    TARGET_DNS,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.sealing import SUITE
from lib.web import UNVERIFIED, Response, canned_server, request
from lib.zones import Zone, serve

SAMPLES = Path(__file__).parent / "released/state"
CLIENT_SAMPLES = PROJECT / "odoh-client/tests/state-v1"
TARGET_TESTS = PROJECT / "odoh-target/tests"
ACME_SAMPLE = PROJECT / "crates/daemon/tests/state-v1/acme.json"
BLOCK_LIST_SAMPLE = PROJECT / "crates/dns-service/tests/state-v1/list-aa2d724e.bin"

WEB_SERVER = ("127.0.0.7", 443)
HOSTS = {"relay.example": RELAY[0], "lists.example": WEB_SERVER[0]}
# The relay's address in the sample of addresses.json.
SAVED_RELAY_ADDRESS = "192.0.2.1"
# The key that the released target derives from the sample seed, at the fixed date.
SEED_KEY = "6b94af711311cbb9319126540ad6755dc2886c43d16bbb9cad9680281955aa76"


def rcode(name: str) -> str:
    return verdict(ask(CLIENT, name))[0]


def client_status(field: str) -> Any:
    return json.loads(request(ADMIN, "GET /api/status").body)[field]


def start_servers(lab: Lab) -> None:
    world.start_target(lab)
    lab.start_relay()


def published_key() -> str:
    """Returns the first X25519 key in the target's list."""
    return request(TARGET, "GET /.well-known/odohconfigs").body[14:46].hex()


def keys(lab: Lab) -> object:
    """Both samples hold an X25519 key whose seed is all zeros."""
    world.start_target(lab)
    saved = SUITE.kem.derive_key_pair(bytes(66)).public_key.to_public_bytes()
    return "the saved key" if published_key() == saved.hex() else "a new key"


def retiring_key(lab: Lab) -> object:
    world.start_target(lab)
    table = lab.run(str(lab.programs["target"]), "--config=target.toml", "keys")
    return re.findall(r"^x-wing +(\w+)", table, re.MULTILINE)


def seed(lab: Lab) -> object:
    """Replicas of two releases must derive the same keys from one seed."""
    path = lab.folder / "target-state/seed"
    if not path.exists():
        lab.run(str(lab.programs["target"]), "keys", "make-seed", str(path))
    world.start_target(lab, f'keys.seed_file = "{path}"')
    return "the released key" if published_key() == SEED_KEY else "another key"


def start_validator(lab: Lab, role: str) -> tuple[tuple[str, int], world.Process]:
    if role == "target":
        return TARGET_DNS, world.start_target(lab)
    start_servers(lab)
    return CLIENT, world.start_client(lab, world.SAVES_AND_VALIDATES + PATH, HOSTS)


def trust_anchors(lab: Lab, role: str) -> object:
    """In the sample, one zone has a second key, one a revoked key, and one a key that is due."""
    at, _ = start_validator(lab, role)
    rcodes = [verdict(ask(at, f"www.{zone}"))[0] for zone in world.ANCHORED_ZONES]
    path = lab.folder / f"{role}-state/trust-anchors.json"

    def pending_zone_states() -> list[str]:
        zones = json.loads(path.read_text())["zones"] if path.exists() else []
        [zone] = [one for one in zones if one["zone"] == "pending.example."] or [{"keys": []}]
        return [key["state"] for key in zone["keys"]]

    sample = (SAMPLES / "trust-anchors.json").read_text()
    eventually(lambda: pending_zone_states() and path.read_text() != sample)
    return rcodes, pending_zone_states()


def cache(lab: Lab, role: str) -> object:
    """The sample holds a validated answer that the zone no longer has."""
    at, daemon = start_validator(lab, role)
    # The cache is loaded while queries are already served.
    if (lab.folder / f"{role}-state/cache.bin").exists():
        lab.wait_for(daemon, "loaded")
    return verdict(ask(at, "saved.pending.example"))


def block_list(lab: Lab, role: str) -> object:
    """The list's server has no list to give. The daemon must ask it with the saved ETag."""
    config = 'filter.block = ["https://lists.example:1/ads"]\n'
    with canned_server(lab, "web", (WEB_SERVER[0], 1), {}) as received:
        if role == "target":
            hosts = f'{{ "lists.example" = ["{WEB_SERVER[0]}"] }}'
            config += f'outbound = {{ ca_files = ["ca.pem"], hosts = {hosts} }}'
            daemon = world.start_target(lab, config)
        else:
            start_servers(lab)
            daemon = world.start_client(lab, config + PATH, HOSTS)
        code = verdict(ask(TARGET_DNS if role == "target" else CLIENT, "ads.example"))[0]
        daemon.send_signal(signal.SIGHUP)
        eventually(lambda: received)
        return code, received[0].headers.get("if-none-match")


def allowed_names(lab: Lab) -> object:
    start_servers(lab)
    lab.write("blocked", "ads.example\n")
    world.start_client(lab, 'filter.block = ["blocked"]\n' + PATH, HOSTS)
    return rcode("ads.example")


def addresses(lab: Lab) -> object:
    world.start_target(lab)
    config = f"""listen.https = ["{SAVED_RELAY_ADDRESS}:443"]
    tls = {{ cert = "relay.pem", key = "relay.key" }}
    targets.private_networks = ["{TARGET[0]}"]
    outbound = {{ ca_files = ["ca.pem"], hosts = {{ "target.example" = ["{TARGET[0]}"] }} }}"""
    lab.start_ours("relay", (SAVED_RELAY_ADDRESS, 443), config)
    world.start_client(lab, PATH, {})
    return rcode("www.example")


def key_tunnels(lab: Lab) -> object:
    """A relay that once had the tunnel is out of order. That must not cause a direct fetch."""
    world.start_target(lab)
    with canned_server(lab, "relay", RELAY, {}, otherwise=503):
        world.start_client(lab, PATH, {**HOSTS, "target.example": TARGET[0]})
        rcode("www.example")
        return "direct fetch" if client_status("keys_fetched_directly") else "no direct fetch"


def server_list(lab: Lab) -> object:
    """The client's only relay and target are in the saved list, which its server has lost."""
    start_servers(lab)
    with canned_server(lab, "web", WEB_SERVER, {}):
        world.start_client(lab, world.SERVER_LIST, HOSTS)
        return rcode("www.example")


def captive_portal(lab: Lab) -> object:
    """The sample asks for five minutes, at the fixed date."""
    start_servers(lab)
    world.start_client(lab, PATH, HOSTS)
    eventually(lambda: not (lab.folder / "client-state/portal.json").exists())
    return round((client_status("portal_seconds") or 0) / 300) * 5


def unpadded(encoded: str) -> bytes:
    return base64.urlsafe_b64decode(encoded + "==")


def acme(lab: Lab, role: str) -> object:
    """The sample's certificate has expired, so the daemon presents it and orders a new one."""
    sample = json.loads(ACME_SAMPLE.read_text())
    urls = {name: f"https://ca.example/{name}" for name in ("newNonce", "newAccount", "newOrder")}
    responses = {
        "/dir": Response(200, json.dumps(urls).encode()),
        "/newNonce": Response(200, headers={"replay-nonce": "bm9uY2U"}),
    }
    config = f"""listen.https = ["{text(RELAY)}"]
    acme = {{ domains = ["relay.example"], directory = "https://ca.example/dir" }}
    outbound = {{ ca_files = ["ca.pem"], hosts = {{ "ca.example" = ["{WEB_SERVER[0]}"] }} }}"""
    with canned_server(lab, "web", WEB_SERVER, responses) as received:
        lab.start_ours(role, RELAY, config)
        eventually(lambda: any(one.body for one in received))
    posted = next(one for one in received if one.body)
    jws = json.loads(posted.body)
    account = json.loads(unpadded(jws["protected"])).get("kid")
    if account is None:
        return posted.path
    key = load_der_private_key(unpadded(sample["account"]["key_pkcs8"]), None)
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    raw = unpadded(jws["signature"])
    signature = encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))
    signed = f"{jws['protected']}.{jws['payload']}".encode()
    key.public_key().verify(signature, signed, ec.ECDSA(SHA256()))
    plain = socket.create_connection(RELAY, timeout=30)
    with UNVERIFIED.wrap_socket(plain, server_hostname="relay.example") as stream:
        presented = stream.getpeercert(binary_form=True)
    is_saved_certificate = presented == ssl.PEM_cert_to_DER_cert(sample["certificate"]["chain"])
    return posted.path, account, is_saved_certificate


def undo_journal(lab: Lab) -> object:
    """Uninstalls under a scratch root. Returns the files left, and what systemctl was told."""
    root = lab.folder / "root"
    told = lab.write("told", "")
    for name, content in {
        "etc/odoh/client.toml": "# sample\n",
        "etc/resolv.conf": "ours",
        "etc/resolv.conf.before-odoh": "original",
        "usr/bin/systemctl": f'#!/bin/sh\necho "$1" >> {told}\n',
        "usr/local/bin/odoh-client": "",
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)
    (root / "usr/bin/systemctl").chmod(0o755)
    lab.run(str(lab.programs["client"]), "service", "uninstall", f"--root={root}")
    left = sorted(path.name for path in [*root.glob("etc/*"), *root.glob("usr/local/bin/*")])
    return left, (root / "etc/resolv.conf").read_text(), Path(told).read_text().split()


@contextmanager
def fresh_state(lab: Lab) -> Iterator[None]:
    """Empties the state folders, and afterwards stops the daemons that were started meanwhile."""
    for role in ROLES:
        shutil.rmtree(lab.folder / f"{role}-state", ignore_errors=True)
        (lab.folder / f"{role}-state").mkdir()
    already_running = len(lab.processes)
    yield
    for process in reversed(lab.processes[already_running:]):
        stop(process)


def check_sample(
    lab: Lab,
    sample: Path,
    folder: str,
    case: Callable[..., object],
    *arguments: str,
    with_it: object,
    without_it: object,
) -> None:
    what = f"{sample.relative_to(PROJECT)} in {folder}"
    with fresh_state(lab):
        lab.check(f"without {what}", case(lab, *arguments), without_it)
    with fresh_state(lab):
        (lab.folder / folder).mkdir(parents=True, exist_ok=True)
        shutil.copy(sample, lab.folder / folder)
        lab.check(what, case(lab, *arguments), with_it)
    lab.check(f"{what} is not set aside", list(lab.folder.glob(f"{folder}/*.damaged-*")), [])


def check_target_keys(lab: Lab) -> None:
    for version in (1, 2):
        sample = TARGET_TESTS / f"state-v{version}/keys.json"
        check_sample(
            lab, sample, "target-state", keys, with_it="the saved key", without_it="a new key"
        )
    check_sample(lab, sample, "target-state", retiring_key, with_it=["retiring"], without_it=[])
    outcomes = {"with_it": "the released key", "without_it": "another key"}
    check_sample(lab, SAMPLES / "seed", "target-state", seed, **outcomes)


def check_shared_files(lab: Lab) -> None:
    for role in ("client", "target"):
        check_sample(
            lab,
            SAMPLES / "trust-anchors.json",
            f"{role}-state",
            trust_anchors,
            role,
            with_it=(["NOERROR", "SERVFAIL", "NOERROR"], ["valid"]),
            without_it=(["SERVFAIL", "NOERROR", "NOERROR"], ["pending"]),
        )
        check_sample(
            lab,
            SAMPLES / f"{role}/cache.bin",
            f"{role}-state",
            cache,
            role,
            with_it=("NOERROR", True, ["saved.pending.example. a 192.0.2.7"]),
            without_it=("NXDOMAIN", True, []),
        )
        outcomes = {"with_it": ("NXDOMAIN", '"1"'), "without_it": ("NOERROR", None)}
        check_sample(lab, BLOCK_LIST_SAMPLE, f"{role}-state", block_list, role, **outcomes)
    order = ("/newOrder", "https://ca.example/account/1", True)
    for role in ("relay", "target"):
        check_sample(
            lab, ACME_SAMPLE, f"{role}-state", acme, role, with_it=order, without_it="/newAccount"
        )


def check_client_files(lab: Lab) -> None:
    for sample, case, with_it, without_it in [
        (CLIENT_SAMPLES / "addresses.json", addresses, "NOERROR", "SERVFAIL"),
        (CLIENT_SAMPLES / "allowed.json", allowed_names, "NOERROR", "NXDOMAIN"),
        (CLIENT_SAMPLES / "key-tunnels.json", key_tunnels, "no direct fetch", "direct fetch"),
        (CLIENT_SAMPLES / "portal.json", captive_portal, 5, 0),
        (SAMPLES / "lists.json", server_list, "NOERROR", "SERVFAIL"),
    ]:
        check_sample(lab, sample, "client-state", case, with_it=with_it, without_it=without_it)
    check_sample(
        lab,
        ACME_SAMPLE.with_name("undo.json"),
        "root/var/lib/odoh-client-service",
        undo_journal,
        with_it=(["resolv.conf"], "original", ["is-active", "reload", "stop"]),
        without_it=(["odoh", "odoh-client", "resolv.conf", "resolv.conf.before-odoh"], "ours", []),
    )


with open_lab() as lab:
    world.freeze_clock()
    lab.run(*f"ip address add {SAVED_RELAY_ADDRESS}/32 dev lo".split())
    world.write_anchors(lab)
    signing_keys = [[SECOND_KEY], [FIRST_KEY], [FIRST_KEY, SECOND_KEY]]
    zones = [
        Zone(
            name,
            ["www A 192.0.2.1"],
            "ED25519",
            entry_keys=[world.write_key(lab, name, key) for key in numbers],
        )
        for name, numbers in zip(world.ANCHORED_ZONES, signing_keys, strict=True)
    ]
    example = Zone("example.", ["www A 192.0.2.1", "ads A 192.0.2.2"], children=zones)
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    check_target_keys(lab)
    check_shared_files(lab)
    check_client_files(lab)
