"""A reader of the guides, at a freshly booted machine on a network of stand-in servers."""

import shlex
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from lib.container import System, booted, scratch_copy
from lib.default_servers import OWN_SERVER, RELAYS, default_servers, serve_socks
from lib.hosts import Host, make_mounts_private, make_switch
from lib.lab import Lab, eventually
from lib.transcript import Command, FileEdit, Scene, missing_lines

ROUTER = "192.168.1.1"
OWN_ADDRESS = "192.168.1.2"
DOCKER_BRIDGE = "172.17.0.1"
USER = "reader"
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
machine_numbers = count()


class Reader:
    """Carries out a guide's steps. Each method that starts with `scene_` arranges a scene."""

    def __init__(self, lab: Lab, system: System, root: Path, host: Host) -> None:
        self.lab = lab
        self.system = system
        self.root = root
        self.host = host
        self.transcript = ""

    def write(self, path: str, text: str) -> None:
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def type(self, line: str) -> subprocess.CompletedProcess[str]:
        """Runs a command as an ordinary user, who has `sudo`. All its output is in `stdout`."""
        return self.system.attempt(f"runuser --login {USER} --command {shlex.quote(line)} 2>&1")

    def follow(self, step: Command | FileEdit | Scene) -> None:
        match step:
            case Scene(name):
                getattr(self, f"scene_{name}")()
            case FileEdit(path):
                self.write(path, step.applied_to(self.system.attempt(f"cat {path}").stdout))
            case Command(line, shown):
                done = self.type(line)
                self.transcript += f"$ {line}\n{done.stdout}\n"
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
        self.system.run(f"dpkg --install /home/{USER}/odoh-client_*.deb")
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
def new_machine(lab: Lab, image: Path, packages: Path, trusted: str) -> Iterator[Reader]:
    """Boots a copy of `image`, with the packages in its user's home folder."""
    host = Host(lab, f"host{next(machine_numbers)}", OWN_ADDRESS)
    with scratch_copy(lab, image, host.name) as root:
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
            system.run(f"useradd --create-home --shell /bin/bash {USER}; chmod 755 /home/{USER}")
            (root / f"etc/sudoers.d/{USER}").write_text(f"{USER} ALL=(ALL) NOPASSWD: ALL\n")
            for package in packages.glob("*.deb"):
                shutil.copy(package, root / "home" / USER)
            yield Reader(lab, system, root, host)
    # The next machine has the same addresses.
    lab.run(*f"ip link delete to-{host.name}".split())
    lab.run(*"ip neighbour flush all".split())


@contextmanager
def home_network(lab: Lab) -> Iterator[str]:
    """Makes this namespace the router and the internet. Yields the certificates to trust."""
    make_mounts_private(lab)
    lab.run(*"mount -t tmpfs scratch /run".split())
    make_switch(lab, ROUTER)
    lab.run(*f"ip route add {OWN_SERVER} dev switch".split())
    with default_servers(lab, ROUTER) as trusted:
        yield trusted
