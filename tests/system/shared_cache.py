"""Runs two targets on one shared cache, through failovers of Redis with TLS, Sentinel and Cluster.

An argument names another program for the store, such as `valkey-server`.
"""

from __future__ import annotations

import itertools
import json
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lib.lab import (
    BINARIES,
    RESOLVER,
    Address,
    Lab,
    ask,
    eventually,
    fetch,
    open_lab,
    stop,
    verdict,
)
from lib.stream import Stream, is_answered
from lib.zones import Zone, serve

Process = subprocess.Popen[bytes]
[STORE] = sys.argv[1:] or ["redis-server"]
HOST = "127.0.0.6"
TARGETS: list[Address] = [("127.0.3.11", 5303), ("127.0.3.12", 5303)]
# The certificate is for a name, whereas sentinels and clusters announce addresses.
TLS = (
    "--tls-cert-file web.pem --tls-key-file web.key --tls-ca-cert-file ca.pem --tls-auth-clients no"
)
labels = (f"shared{number}" for number in itertools.count())


def start_redis(lab: Lab, port: int, config: str = "", *options: str) -> Process:
    path = lab.write(f"{port}.conf", config)
    common = (
        f"--bind {HOST} --port 0 --tls-port {port} {TLS} --tls-replication yes --tls-cluster yes"
    )
    return lab.start((HOST, port), STORE, path, *options, *common.split())


def start_data_server(lab: Lab, port: int, config: str = "") -> Process:
    common = f"""requirepass sesame\nmasterauth sesame\nsave ""\ndbfilename {port}.rdb
    repl-diskless-sync-delay 0\nreplica-announce-ip {HOST}\n"""
    return start_redis(lab, port, common + config)


def redis(lab: Lab, port: int, *command: object, password: str = "sesame") -> str:
    options = f"-h {HOST} -p {port} --tls --cacert ca.pem --pass {password} --no-auth-warning"
    return lab.run("redis-cli", *options.split(), *map(str, command))


def count(metric: str, outcome: str) -> int:
    pages = "".join(fetch(f"http://{address}:9090/metrics") for address, _ in TARGETS)
    sample = rf'odoh_shared_cache_{metric}_total{{outcome="{outcome}"}} (\d+)'
    return sum(map(int, re.findall(sample, pages)))


@contextmanager
def targets(lab: Lab, port: int, keys: str = "", ca: str = "ca.pem") -> Iterator[list[Process]]:
    """Runs the targets during a `with` block. `keys` are further keys of `[shared_cache]`."""
    processes = []
    for address, dns_port in TARGETS:
        config = f"""state_dir = "{address}"
        listen = {{ https = [], dns = ["{address}:{dns_port}"], admin = ["{address}:9090"] }}
        keys.seed_file = "seed"
        cache.persist = false
        {RESOLVER}
        outbound = {{ ca_files = ["{ca}"], hosts = {{ "lists.example" = ["{HOST}"] }} }}
        [shared_cache]
        url = "rediss://lists.example:{port}"
        password_file = "password"
        timeout = "200ms"
        {keys}"""
        command = [str(BINARIES / "odoh-target"), "--config", lab.write(f"{address}.toml", config)]
        processes.append(lab.start((address, 9090), *command))
    yield processes
    for process in processes:
        stop(process)


def is_shared() -> bool:
    """Returns whether the second target gets twenty new names from the first, through the store."""
    names = list(itertools.islice(labels, 20))
    hits = count("lookups", "hit")
    for target in TARGETS:
        if not all(is_answered(name, target) for name in names):
            return False
        time.sleep(0.1)
    return count("lookups", "hit") - hits == len(names)


def check_flush(lab: Lab) -> None:
    """A flushed zone leaves the store, and all other names stay in it."""
    zone = next(labels)
    names = [f"{number}.{zone}" for number in range(300)]
    lab.check(
        "names", all(is_answered(name, TARGETS[0]) for name in [*names, f"{zone}-kept"]), True
    )
    time.sleep(0.2)
    flush = ["flush", f"{zone}.wild.example", "--zone", "--json", "--config"]
    replies = [lab.run(str(lab.programs["target"]), *flush, f"{host}.toml") for host, _ in TARGETS]
    lab.check("deleted", [json.loads(reply)["shared_answers"] for reply in replies], [300, 0])
    hits = count("lookups", "hit")
    for name in (names[0], f"{zone}-kept"):
        is_answered(name, TARGETS[1])
    lab.check("only the other name is a hit", count("lookups", "hit") - hits, 1)


def check_negative_anchor(lab: Lab) -> None:
    """One target's unvalidated answers must not reach a target that validates."""
    insecure = [str(lab.programs["target"]), "--config", f"{TARGETS[0][0]}.toml", "insecure"]
    lab.run(*insecure, "add", "example")
    name = f"{next(labels)}.wild.example"
    is_secure = []
    for target in TARGETS:
        is_secure.append(verdict(ask(target, name))[1])
        time.sleep(0.1)
    lab.check("an anchor is one replica's own", is_secure, [False, True])
    lab.run(*insecure, "remove", "example")


def check_failover(lab: Lab, what: str, fault: Callable[[], object]) -> None:
    lab.check(f"before {what}", eventually(is_shared), True)
    prefix = next(labels)
    with Stream(lambda number: f"{prefix}-{number}", TARGETS[0]) as queries:
        time.sleep(0.5)
        fault()
        lab.check(f"after {what}, the store is used again", eventually(is_shared), True)
    print(f"{what}: {len(queries.sent)} queries, {queries.lost()} lost")
    lab.check(what, (len(queries.sent) > 10, queries.lost()), (True, 0))


def check_single_server(lab: Lab) -> None:
    servers = [start_data_server(lab, port) for port in (6379, 6380)]
    with targets(lab, 6379, ca="relay.pem") as [target, _]:
        lab.check("an untrusted store", lab.wait_for(target, "the TLS handshake failed"), True)
        lab.check("it is bypassed", is_answered("bypassed", TARGETS[0]), True)
        flush = [str(lab.programs["target"]), "flush", "--config", f"{TARGETS[0][0]}.toml"]
        done = subprocess.run(flush, cwd=lab.folder, capture_output=True, text=True, timeout=120)
        lab.says(done.stderr, "this replica is flushed, but the shared cache is not")
    with targets(lab, 6379) as [target, _]:
        lab.check("TLS", eventually(is_shared), True)
        check_flush(lab)
        check_negative_anchor(lab)

        def connections() -> int:
            [total] = re.findall(r"total_connections_received:(\d+)", redis(lab, 6379, "info"))
            return int(total)

        failures = count("lookups", "unavailable")
        redis(lab, 6379, "client", "kill", "type", "normal")
        eventually(lambda: len(redis(lab, 6379, "client", "list").splitlines()) > len(TARGETS))
        time.sleep(0.5)
        outcome = (is_shared(), count("lookups", "unavailable"))
        lab.check("a closed idle connection fails no look-up", outcome, (True, failures))

        def demote_and_promote() -> None:
            redis(lab, 6379, "replicaof", HOST, 6380)
            lab.check("refused writes are logged", lab.wait_for(target, "refuses writes"), True)
            before = connections()
            time.sleep(2)
            lab.check("they bring a new connection", connections() > before + 1, True)
            lab.check("they are counted", count("writes", "refused") > 0, True)
            redis(lab, 6379, "replicaof", "no", "one")

        check_failover(lab, "a demotion", demote_and_promote)
    for server in servers:
        stop(server)


def check_sentinel(lab: Lab) -> None:
    primary = start_data_server(lab, 6381)
    replica = start_data_server(lab, 6382, f"replicaof {HOST} 6381")
    eventually(lambda: "state=online" in redis(lab, 6381, "info"))
    config = f"""requirepass watch\nsentinel announce-ip {HOST}\nsentinel monitor odoh {HOST} 6381 2
    sentinel auth-pass odoh sesame\nsentinel down-after-milliseconds odoh 1000
    sentinel failover-timeout odoh 3000\n"""
    ports = [26379, 26380, 26381]
    sentinels = [start_redis(lab, port, config, "--sentinel") for port in ports]
    for port in ports:
        view = "slaves=1,sentinels=3"
        eventually(lambda: view in redis(lab, port, "info", password="watch"))  # noqa: B023
    # The first that the targets ask has an outdated view, and names the replica.
    outdated = f"requirepass watch\nsentinel monitor odoh {HOST} 6382 9"
    sentinels.append(start_redis(lab, 26378, outdated, "--sentinel"))
    keys = f"""sentinel_name = "odoh"
    sentinel_password_file = "{lab.write("watch", "watch")}"
    other_urls = {[f"rediss://lists.example:{port}" for port in ports[:2]]}"""

    def lose_a_machine() -> None:
        sentinels[0].kill()
        primary.send_signal(signal.SIGSTOP)

    with targets(lab, 26378, keys):
        check_failover(lab, "Sentinel's failover", lose_a_machine)
    for server in (primary, replica, *sentinels):
        server.kill()


def check_cluster(lab: Lab) -> None:
    def start_node(port: int) -> Process:
        config = f"""cluster-enabled yes\ncluster-config-file {port}.nodes
        cluster-node-timeout 1500\ncluster-announce-ip {HOST}\n"""
        return start_data_server(lab, port, config)

    nodes = {port: start_node(port) for port in range(7000, 7006)}
    addresses = [f"{HOST}:{port}" for port in nodes]
    redis(lab, 7000, "--cluster", "create", *addresses, "--cluster-replicas", 1, "--cluster-yes")
    for port in (7000, 7001, 7002):
        eventually(lambda: "state=online" in redis(lab, port, "info"))  # noqa: B023
        eventually(lambda: "state:ok" in redis(lab, port, "cluster", "info"))  # noqa: B023
    with targets(lab, 7000) as [target, _]:
        lab.wait_for(target, "is connected")
        is_shared()
        lab.check("a forgotten key is named", lab.wait_for(target, "cluster = true"), True)
    with targets(lab, 7000, "cluster = true"):
        lab.check("Cluster", eventually(is_shared), True)
        sizes = [int(redis(lab, port, "dbsize")) > 0 for port in (7000, 7001, 7002)]
        lab.check("each primary holds keys", sizes, [True] * 3)
        check_flush(lab)
        # The primary that is killed is also the only node that the targets were told of.
        check_failover(lab, "Cluster's failover", nodes[7000].kill)

        def move_slots() -> None:
            slots = range(5461, 10923)

            def take_slots() -> bool:
                redis(lab, 7002, "cluster", "delslots", *slots)
                return redis(lab, 7002, "cluster", "addslots", *slots) == "OK"

            # Gossip can hand the slots back to their owner between those two commands.
            eventually(take_slots)
            redis(lab, 7002, "cluster", "bumpepoch")
            # The key `c` is in slot 7365.
            is_moved = eventually(lambda: "MOVED" in redis(lab, 7001, "get", "c"))
            lab.check("the slots have moved", is_moved, True)

        check_failover(lab, "a move of slots", move_slots)
    for node in nodes.values():
        node.kill()


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.run(str(BINARIES / "odoh-target"), "keys", "make-seed", "seed")
    lab.write("password", "sesame\n")
    check_single_server(lab)
    check_sentinel(lab)
    check_cluster(lab)
