"""Runs two relays and three targets behind deploy/haproxy, with Redis, through restarts and kills.

An argument names another program for the store, such as `valkey-server`.
"""

import json
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable

from lib.lab import (
    BINARIES,
    OUTBOUND,
    PROJECT,
    RELAY,
    RESOLVER,
    TARGET,
    Lab,
    eventually,
    fetch,
    open_lab,
    stop,
)
from lib.stream import Stream, is_answered
from lib.zones import Zone, serve

Process = subprocess.Popen[bytes]
REDIS = ("127.0.0.6", 6379)
[STORE] = sys.argv[1:] or ["redis-server"]
RELAYS = ["127.0.2.11", "127.0.2.12"]
TARGETS = ["127.0.3.11", "127.0.3.12", "127.0.3.13"]
# Seconds for HAProxy's health checks to notice a change, and for queries to arrive after it.
SETTLE = 1.5


def start_replica(lab: Lab, address: str) -> Process:
    relay = f"""
    listen = {{ https = ["{address}:8443"], admin = ["{address}:9090"] }}
    tls = {{ cert = "relay.pem", key = "relay.key" }}
    proxy.protocol_networks = ["127.0.0.0/8"]
    targets.private_networks = ["{TARGET[0]}"]
    key_copy = {{ min_age = "1s", refresh_every = "1s" }}
    """
    target = f"""
    listen = {{ https = [], http = ["{address}:8080"], admin = ["{address}:9090"] }}
    proxy.forwarded_for_networks = ["127.0.0.0/8"]
    keys = {{ seed_file = "seed", rotate_every = "2s" }}
    shared_cache = {{ url = "redis://{REDIS[0]}", password_file = "password", timeout = "20ms" }}
    {RESOLVER}
    """
    role, config = ("relay", relay) if address in RELAYS else ("target", target)
    path = lab.write(f"{address}.toml", f'state_dir = "{address}"\n{config}{OUTBOUND}')
    return lab.start((address, 9090), str(BINARIES / f"odoh-{role}"), "--config", path)


def start_haproxy(lab: Lab) -> None:
    for name, front, example, replicas in [
        ("relays", RELAY, "192.0.2.", "127.0.2."),
        ("targets", TARGET, "198.51.100.", "127.0.3."),
    ]:
        config = (PROJECT / f"deploy/haproxy/{name}.cfg").read_text()
        config = config.replace(f"{example}1:", f"{front[0]}:").replace(example, replicas)
        config = config.replace("/etc/haproxy/target.pem", lab.bundle("target"))
        lab.start(front, "haproxy", "-db", "-f", lab.write(f"{name}.cfg", config))


def start_redis(lab: Lab) -> Process:
    options = [
        "--bind",
        REDIS[0],
        "--requirepass",
        "sesame",
        "--save",
        "",
        "--rdbcompression",
        "no",
    ]
    return lab.start(REDIS, STORE, *options)


def redis(lab: Lab, *command: str) -> str:
    return lab.run("redis-cli", "-h", REDIS[0], "--pass", "sesame", "--no-auth-warning", *command)


def lookups(outcome: str, targets: list[str] = TARGETS) -> int:
    pages = "".join(fetch(f"http://{address}:9090/metrics") for address in targets)
    return sum(
        map(int, re.findall(rf'shared_cache_lookups_total{{outcome="{outcome}"}} (\d+)', pages))
    )


def check_store(lab: Lab) -> None:
    """The client has no cache, and HAProxy gives each query to the next replica."""

    def ask_each(label: str) -> bool:
        return all(is_answered(label) for _ in range(2 * len(TARGETS)))

    lab.check("one name at every replica", ask_each("marked"), True)
    lab.check("the others had it from the store", lookups("hit") > 0, True)
    redis(lab, "save")
    dump = (lab.folder / "dump.rdb").read_bytes()
    (lab.folder / "dump.rdb").unlink()
    shown = [word for word in (b"odoh:1:", b"marked", b"example") if word in dump]
    lab.check("what a dump shows", shown, [b"odoh:1:"])

    [other, *_] = known = redis(lab, "keys", "*").split()
    is_answered("swapped")
    eventually(lambda: len(redis(lab, "keys", "*").split()) > len(known))
    for key in set(redis(lab, "keys", "*").split()) - set(known):
        redis(lab, "copy", other, key, "replace")
    lab.check("a swapped value", (ask_each("swapped"), lookups("forged") > 0), (True, True))


def check_monitoring(lab: Lab) -> None:
    rules = PROJECT / "deploy/monitoring/alerts.yml"
    panels = json.loads((PROJECT / "deploy/monitoring/grafana.json").read_text())["panels"]
    queries = [
        query["expr"].replace("$__rate_interval", "1m")
        for panel in panels
        for query in panel["targets"]
    ]
    group = {
        "name": "panels",
        "rules": [{"record": f"p{n}", "expr": e} for n, e in enumerate(queries)],
    }
    said = lab.run(
        "promtool",
        "check",
        "rules",
        str(rules),
        lab.write("panels.yml", json.dumps({"groups": [group]})),
    )
    lab.check("promtool", said.count("SUCCESS"), 2)
    # A relay lists its errors and refusals only once it has had one.
    for body in ("x", "x" * 9_000):
        # curl 7.88 may fail if it is refused while it sends a body, so it waits for 100 Continue.
        lab.run(
            *("curl", "--silent", "--show-error", "--insecure", "--noproxy", "*"),
            *("--http1.1", "--header", "Expect: 100-continue", "--data", body),
            f"https://{RELAY[0]}/",
        )
    served = "".join(
        fetch(f"http://{address}:9090/metrics") for address in [*RELAYS, *TARGETS, "127.0.0.1"]
    )
    used = set(re.findall(r"odoh_\w+", rules.read_text() + "".join(queries)))
    lab.check("metrics that no daemon has", sorted(name for name in used if name not in served), [])


def under_stream(lab: Lab, what: str, fault: Callable[[], object]) -> None:
    with Stream(lambda number: f"n{number // 3}") as queries:
        time.sleep(SETTLE / 3)
        fault()
        time.sleep(SETTLE)
    print(f"{what}: {len(queries.sent)} queries, {queries.lost()} lost")
    lab.check(what, (len(queries.sent) > 10, queries.lost()), (True, 0))


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.run(str(BINARIES / "odoh-target"), "keys", "make-seed", "seed")
    lab.write("password", "sesame\n")
    store = start_redis(lab)
    replicas = {address: start_replica(lab, address) for address in RELAYS + TARGETS}
    start_haproxy(lab)
    client = (
        'cache.size = "0MiB"\nprivacy.key_refetch_every = "1s"\nlisten.admin = ["127.0.0.1:9090"]'
    )
    lab.start_client("relay", client)
    eventually(lambda: all("is connected" in lab.log(replicas[address]) for address in TARGETS))
    check_store(lab)
    check_monitoring(lab)

    def restart_each() -> None:
        for address, replica in replicas.items():
            lab.check(f"{address} stops cleanly", stop(replica), 0)
            replicas[address] = start_replica(lab, address)
            time.sleep(SETTLE)

    def kill_and_restart_each_relay() -> None:
        for address in RELAYS:
            replicas[address].kill()
            time.sleep(SETTLE)
            replicas[address] = start_replica(lab, address)
            time.sleep(SETTLE)

    under_stream(lab, "each replica restarts", restart_each)
    under_stream(lab, "each relay is killed", kill_and_restart_each_relay)
    under_stream(lab, "a target is killed", replicas[TARGETS[0]].kill)
    under_stream(lab, "Redis hangs", lambda: store.send_signal(signal.SIGSTOP))
    under_stream(lab, "Redis is gone", store.kill)
    lab.check("the outage of the store was counted", lookups("unavailable", TARGETS[1:]) > 0, True)
    hits = lookups("hit", TARGETS[1:])
    start_redis(lab)
    with Stream(lambda number: f"again{number // 3}"):
        lab.check(
            "the store is used again", eventually(lambda: lookups("hit", TARGETS[1:]) > hits), True
        )
