"""Runs docker-compose.yml over the test network. Each network is internal, so nothing gets out.

Docker publishes no port from an internal network. So with `--published`, in a network namespace
with no way out, it starts a Docker of its own and leaves the client's network as users have it.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml

from lib import images
from lib.hosts import make_mounts_private
from lib.lab import PROJECT, Lab, eventually, open_lab

NAME = f"odoh-test-{os.getpid()}"
DAEMONS = ("client", "relay", "target")
TOOL = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
FILES = [PROJECT / "docker-compose.yml", PROJECT / "deploy/compose/test-network.yml"]
IS_PUBLISHED = "--published" in sys.argv
PORT = 5399

CONNECT = "import socket, sys; socket.create_connection((sys.argv[1], 8443), 2)"
# Prints the source of each TCP packet that comes in for the target's port.
SNIFF = """
import socket
packets = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP)
print("listening", flush=True)
while True:
    packet, (source, _) = packets.recvfrom(99)
    if packet[(packet[0] & 15) * 4 + 2 :][:2] == (8443).to_bytes(2, "big"):
        print(source, flush=True)
"""


def compose(*arguments: str) -> str:
    command = [*TOOL, "-p", NAME, *(f"--file={path}" for path in FILES), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def inspect(service: str) -> Any:
    return json.loads(subprocess.check_output(["docker", "inspect", compose("ps", "-q", service)]))[
        0
    ]


def addresses(service: str) -> dict[str, str]:
    networks = inspect(service)["NetworkSettings"]["Networks"]
    return {name.removeprefix(f"{NAME}_"): facts["IPAddress"] for name, facts in networks.items()}


def inside(service: str, *command: str) -> list[str]:
    """Returns a command that runs one of this machine's programs on the container's network."""
    return ["nsenter", f"--target={inspect(service)['State']['Pid']}", "--net", *command]


def resolves(label: str) -> bool:
    """Asks for a signed denial that no cache has, and for a signed address."""
    dig = inside("client", "dig", "@127.0.0.1", "-p5353", "+tries=1")
    command = [*dig, f"{label}.secure.example", "www.secure.example"]
    said = subprocess.run(command, capture_output=True, text=True).stdout
    return said.count(" ad;") == 2 and "NXDOMAIN" in said and "192.0.2.1" in said


def check_files(lab: Lab) -> None:
    config = yaml.safe_load(compose("config"))
    lab.check(
        "every network is internal",
        {bool(n.get("internal")) for n in config["networks"].values()},
        {True},
    )
    if lab.failed:
        sys.exit("nothing is started")
    lab.check(
        "the port is a variable", str(config["services"]["client"]["ports"]).count(str(PORT)), 2
    )


def check_confinement(lab: Lab, service: str) -> None:
    lab.check(
        f"{service} is healthy",
        eventually(lambda: inspect(service)["State"]["Health"]["Status"] == "healthy"),
        True,
    )
    said = lab.run("docker", "exec", compose("ps", "-q", service), f"odoh-{service}", "status")
    lab.says(said, "ready        yes")
    facts = inspect(service)
    process = Path(f"/proc/{facts['State']['Pid']}")
    status = dict(
        line.split(":\t") for line in (process / "status").read_text().splitlines() if ":\t" in line
    )
    rights = (
        status["Uid"].split()[0],
        int(status["CapBnd"], 16),
        facts["HostConfig"]["ReadonlyRootfs"],
    )
    lab.check(f"{service}'s rights", rights, ("65532", 0, True))
    files = [path for path in (process / "root/odoh").rglob("*") if path.is_file()]
    keys = [path.name for path in files if b"PRIVATE KEY" in path.read_bytes()]
    holder = lab.run(
        "openssl",
        "x509",
        "-noout",
        "-ext",
        "subjectAltName",
        "-in",
        f"{process}/root/odoh/tls/cert.pem",
    )
    lab.check(
        f"{service} has only its own key",
        (keys, holder.split()[-1]),
        (["key.pem"], f"DNS:{service}"),
    )


def check_network_separation(lab: Lab) -> None:
    def reaches(service: str, address: str) -> bool:
        return not subprocess.run(
            inside(service, sys.executable, "-c", CONNECT, address), capture_output=True
        ).returncode

    target = addresses("target")
    with subprocess.Popen(
        inside("target", sys.executable, "-c", SNIFF), stdout=subprocess.PIPE, text=True
    ) as sniffer:
        assert sniffer.stdout
        sniffer.stdout.readline()
        lab.check(
            "the client reaches the target",
            [reaches("client", one) for one in target.values()],
            [False] * 2,
        )
        lab.check("the relay does", reaches("relay", target["back"]), True)
        # A new client fetches the key too.
        compose("restart", "client")
        lab.check("after the client's restart", eventually(lambda: resolves("client")), True)
        sniffer.terminate()
        lab.check(
            "whom the target sees", set(sniffer.stdout.read().split()), {addresses("relay")["back"]}
        )


def check_restarts(lab: Lab) -> None:
    def target_key() -> str:
        return lab.run("docker", "exec", compose("ps", "-q", "target"), "odoh-target", "keys")

    def check_after(label: str, *command: str) -> None:
        compose(*command)
        lab.check(f"after {command}", eventually(lambda: resolves(label)), True)

    key = target_key()
    check_after("relay", "restart", "relay")
    check_after("target", "restart", "target")
    check_after(
        "again", "up", "--detach", "--force-recreate", "--no-deps", "certs", "relay", "target"
    )
    lab.check("the target's key is in its volume", target_key(), key)


def start_docker(lab: Lab) -> None:
    make_mounts_private(lab)
    # That hides this machine's Docker and containerd.
    lab.run(*"mount -t tmpfs scratch /run".split())
    os.environ["DOCKER_HOST"] = "unix:///run/docker.sock"
    options = [f"--data-root={lab.folder}/docker", "--config-file", lab.write("docker.json", "{}")]
    lab.start(("127.0.0.1", 9323), "dockerd", "--metrics-addr=127.0.0.1:9323", *options)
    eventually(lambda: not subprocess.run(["docker", "info"], capture_output=True).returncode)


def check_published(lab: Lab) -> None:
    FILES.append(Path(lab.write("published.yml", "networks: { local: { internal: false } }")))
    compose("up", "--detach", "--build")
    eventually(lambda: resolves("first"))
    for transport in ("+notcp", "+tcp"):
        said = lab.run("dig", "@127.0.0.1", f"-p{PORT}", "+short", transport, "www.secure.example")
        lab.check(f"the published port, {transport}", said, "192.0.2.1")
    check_network_separation(lab)


def check_internal(lab: Lab) -> None:
    check_files(lab)
    compose("up", "--detach", "--build")
    lab.check("a signed name", eventually(lambda: resolves("first")), True)
    for daemon in DAEMONS:
        check_confinement(lab, daemon)
    check_network_separation(lab)
    check_restarts(lab)


with open_lab(needs_isolation=IS_PUBLISHED) as lab:
    if IS_PUBLISHED:
        start_docker(lab)
    bases = {
        "BUILD_IMAGE": images.builder(lab, f"{NAME}-build"),
        "RUNTIME_IMAGE": images.runtime(lab, f"{NAME}-runtime"),
    }
    os.environ.update(bases, ODOH_PORT=str(PORT), DOCKER_BUILDKIT="0")
    print(compose("version").splitlines()[0])
    try:
        (check_published if IS_PUBLISHED else check_internal)(lab)
    finally:
        if lab.failed or sys.exception():
            print(compose("logs", "--tail=15"))
        compose("down", "--volumes", "--rmi=local")
        # The build stages have no name, but they inherit the label of the stand-in images.
        lab.run("docker", "image", "prune", "--force", f"--filter=label={images.LABEL}")
        lab.run("docker", "rmi", *bases.values())
