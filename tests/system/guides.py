"""Follows each page of docs/guides on a freshly booted Debian, as its reader would.

Arguments: a root folder, which is only read; a folder of packages; and any guides' names.
With `--show` it prints each command's output. With `--wait` it runs no command, and keeps each
guide's machine up until Enter is pressed, so that a person can follow the guide.
"""

import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lib.container import System, booted, scratch_copy
from lib.default_servers import OWN_SERVER, RELAYS, default_servers, serve_socks
from lib.hosts import Host, make_mounts_private, make_switch
from lib.lab import PROJECT, Lab, eventually, open_lab
from lib.transcript import Command, FileEdit, Scene, missing_lines, steps

ROUTER = "192.168.1.1"
OWN_ADDRESS = "192.168.1.2"
DOCKER_BRIDGE = "172.17.0.1"
TOR = ("127.0.0.1", 9050)
# A target is told of the test root, as no stand-in can sign with the real root's key.
TEST_ROOT = (
    'ODOH__RESOLVER={root_hints="/etc/test-root/root.hints",'
    'trust_anchors=["/etc/test-root/root.ds"]}'
)
DNSCRYPT_PROXY = """listen_addresses = ['127.0.0.1:53']
server_names = ['cloudflare']
block_ipv6 = true
timeout = 5000
[blocked_names]
blocked_names_file = 'blocked-names.txt'
"""


class Reader:
    """Carries out a guide's steps. Each method that starts with `scene_` arranges a scene."""

    def __init__(self, lab: Lab, system: System, root: Path, host: Host) -> None:
        self.lab = lab
        self.system = system
        self.root = root
        self.host = host

    def write(self, path: str, text: str) -> None:
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def follow(self, step: Command | FileEdit | Scene) -> None:
        match step:
            case Scene(name):
                getattr(self, f"scene_{name}")()
            case FileEdit(path):
                self.write(path, step.applied_to(self.system.attempt(f"cat {path}").stdout))
            case Command(line, shown):
                done = self.system.attempt(f"cd /root; exec 2>&1; {line}")
                if "--show" in sys.argv:
                    print(f"$ {line}\n{done.stdout}", flush=True)
                # A command may fail only where the guide shows what it then says.
                outcome = missing_lines(shown, done.stdout), done.returncode if not shown else 0
                self.lab.check(f"$ {line}\n{done.stdout}", outcome, ([], 0))

    def scene_client(self) -> None:
        self.system.run("odoh-client service install --block hagezi")
        self.scene_lists_downloaded()

    def scene_lists_downloaded(self) -> None:
        eventually(lambda: "NOT in force" not in self.system.run("odoh-client status"))

    def scene_tor(self) -> None:
        with self.host:
            listener = socket.create_server(TOR)
        serve_socks(listener)

    def scene_docker(self) -> None:
        self.write("/etc/docker/daemon.json", "{}")
        self.system.run(f"ip address add {DOCKER_BRIDGE}/32 dev lo")

    def scene_pi_hole(self) -> None:
        """Pi-hole's DNS server is a dnsmasq."""
        options = f"--listen-address={OWN_ADDRESS} --bind-interfaces --server=127.0.0.1#5335"
        self.system.run(f"systemd-run --service-type=forking dnsmasq --no-resolv {options}")

    def scene_dnscrypt_proxy(self) -> None:
        self.write("/etc/dnscrypt-proxy/dnscrypt-proxy.toml", DNSCRYPT_PROXY)
        self.write("/etc/dnscrypt-proxy/blocked-names.txt", "ads.*\ntracker.example.org\n")

    def scene_port_taken(self) -> None:
        self.system.run("dpkg --install /root/odoh-client_*.deb")
        options = "--listen-address=127.0.0.1 --bind-interfaces --no-resolv"
        self.system.run(f"systemd-run --unit=other --service-type=forking dnsmasq {options}")

    def scene_port_free(self) -> None:
        self.system.run("systemctl stop other")

    def scene_relays_blocked(self) -> None:
        for address in RELAYS.values():
            self.system.run(f"ip route add unreachable {address}")

    def scene_relays_reachable(self) -> None:
        for address in RELAYS.values():
            self.system.run(f"ip route delete unreachable {address}")
        eventually(lambda: not self.system.attempt("odoh-client service status").returncode)

    def scene_test_root(self) -> None:
        (self.root / "etc/test-root").mkdir()
        for name in ("root.hints", "root.ds"):
            shutil.copy(self.lab.folder / name, self.root / "etc/test-root")
        unit = f"[Service]\nEnvironment='{TEST_ROOT}'\n"
        self.write("/etc/systemd/system/odoh-target.service.d/test-root.conf", unit)
        wrapper = f"#!/bin/sh\nexec env '{TEST_ROOT}' /usr/bin/odoh-target \"$@\"\n"
        self.write("/usr/local/bin/odoh-target", wrapper)
        self.system.run("chmod 755 /usr/local/bin/odoh-target")


@contextmanager
def new_machine(lab: Lab, name: str, number: int, trusted: str) -> Iterator[Reader]:
    host = Host(lab, f"host{number}", OWN_ADDRESS)
    with scratch_copy(lab, IMAGE, name) as root:
        for package in PACKAGES.glob("*.deb"):
            shutil.copy(package, root / "root")
        (root / "etc/ssl/certs/ca-certificates.crt").write_text(trusted)
        (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
        with host:
            lab.run(*"ip address flush dev cable".split())
        with booted(lab, root, host) as system:
            system.run(
                "nmcli connection add type ethernet ifname cable con-name lan ipv4.method manual"
                f" ipv4.addresses {OWN_ADDRESS}/24,{OWN_SERVER}/32 ipv4.gateway {ROUTER}"
                f" ipv4.dns {ROUTER} ipv6.method disabled; nmcli connection up lan"
            )
            yield Reader(lab, system, root, host)
    # The next machine has the same addresses.
    lab.run(*f"ip link delete to-{host.name}".split())
    lab.run(*"ip neighbour flush all".split())


image, packages, *names = [word for word in sys.argv[1:] if not word.startswith("--")]
IMAGE = Path(image).resolve()
PACKAGES = Path(packages).resolve()

with open_lab() as lab:
    make_mounts_private(lab)
    lab.run(*"mount -t tmpfs scratch /run".split())
    make_switch(lab, ROUTER)
    lab.run(*f"ip route add {OWN_SERVER} dev switch".split())
    guides = [PROJECT / f"docs/guides/{name}.md" for name in names]
    with default_servers(lab, ROUTER) as trusted:
        for number, guide in enumerate(guides or sorted(PROJECT.glob("docs/guides/*.md"))):
            print(guide.name, flush=True)
            with new_machine(lab, guide.stem, number, trusted) as reader:
                if "--wait" in sys.argv:
                    print(f"Enter it with: nsenter --target={reader.system.first_process} --all")
                for step in steps(guide.read_text()):
                    if "--wait" not in sys.argv:
                        reader.follow(step)
                    elif isinstance(step, Scene):
                        input(f"Press Enter when the guide has come to the scene {step.name}\n")
                        reader.follow(step)
                if "--wait" in sys.argv:
                    input("Press Enter to end this guide\n")
