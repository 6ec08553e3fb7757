"""Resolves a name through three installed daemons, which find their configuration by themselves.

Run it in mount and network namespaces of its own. Overlays keep the system's folders unchanged.
With a folder of packages and `deb` or `rpm` as its arguments, it installs those packages. Otherwise
the programs are in ODOH_BIN.
"""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from lib.lab import (
    BINARIES,
    INSTALLED_KEYS,
    OUTBOUND,
    RELAY,
    TARGET,
    Lab,
    ask,
    open_lab,
    stop,
    verdict,
)
from lib.zones import Zone, serve

ROLES = ("client", "relay", "target")
LAYERED = ("/etc", "/usr", "/var")
CLIENT = ("127.0.0.1", 53)
# Debian's packages are not in RPM's database, so RPM cannot check dependencies here.
RPM = "rpm --force-debian --nodeps --dbpath=/var/lib/rpm"
# Container images are often set to leave manuals out.
INSTALL = {"deb": "dpkg --path-include=/usr/share/* --install", "rpm": f"{RPM} -U --replacepkgs"}
REMOVE = {"deb": "dpkg --purge", "rpm": f"{RPM} --erase"}


def mount_overlays(lab: Lab) -> None:
    if os.readlink("/proc/self/ns/mnt") == os.readlink(f"/proc/{os.getppid()}/ns/mnt"):
        sys.exit("run this in a mount namespace of its own, as .ci/release does")
    layers = Path("/run")
    # That also hides a running systemd from the packages' scripts.
    lab.run("mount", "-t", "tmpfs", "scratch", str(layers))
    for folder in LAYERED:
        upper, work = (layers / f"{folder[1:]}-{part}" for part in ("upper", "work"))
        upper.mkdir()
        work.mkdir()
        lab.run(
            "mount",
            "-t",
            "overlay",
            "scratch",
            f"-olowerdir={folder},upperdir={upper},workdir={work}",
            folder,
        )


def install(lab: Lab, packages: Path, kind: str) -> None:
    def install_matching(pattern: str) -> None:
        lab.run(*INSTALL[kind].split(), *map(str, packages.glob(f"{pattern}.{kind}")))

    sums = subprocess.run(
        ["sha256sum", "--check", "SHA256SUMS"], cwd=packages, capture_output=True, text=True
    )
    lab.check("checksums", sums.stdout.count(": OK"), 7)
    with tarfile.open(next(packages.glob("*.tar.gz"))) as archive:
        archive.extractall(lab.folder, filter="data")
    install_matching("*")
    config = Path("/etc/odoh/client.toml")
    default = config.read_text()
    lab.says(default, "127.0.0.1:5380")
    config.write_text("# Mine\n")
    install_matching("*-client*")
    lab.check("an upgrade leaves the configuration alone", config.read_text(), "# Mine\n")
    config.write_text(default)
    for role in ROLES:
        name = f"odoh-{role}"
        [archived] = lab.folder.glob(f"odoh-*-linux/{name}")
        lab.check(
            f"{name} is static", "INTERP" in lab.run("readelf", "--segments", str(archived)), False
        )
        lab.check(
            f"{name} is the package's",
            archived.read_bytes() == Path(f"/usr/bin/{name}").read_bytes(),
            True,
        )
        lab.check(f"{name}'s manual", "--config" in lab.run("man", name), True)
        completion = f". /usr/share/bash-completion/completions/{name}; complete -p {name}"
        lab.check(f"{name}'s completions", name in lab.run("bash", "-c", completion), True)
        lab.check(
            f"{name}'s units",
            lab.run("systemd-analyze", "verify", f"{name}.service", f"{name}.socket"),
            "",
        )


def configure(lab: Lab) -> None:
    """Adds to the packaged files, if there are any."""
    folder = Path("/etc/odoh")
    folder.mkdir(exist_ok=True)
    for name in "ca.pem relay.pem relay.key target.pem target.key root.hints root.ds".split():
        shutil.copy(lab.folder / name, folder)
    for role, keys in INSTALLED_KEYS.items():
        tls = f'tls = {{ cert = "{role}.pem", key = "{role}.key" }}' * (role != "client")
        # The relay finds the target through the system, which a static program must manage too.
        outbound = OUTBOUND if role == "client" else 'outbound.ca_files = ["ca.pem"]'
        with (folder / f"{role}.toml").open("a") as file:
            file.write(f"{keys}\n{tls}\n{outbound}\n")
    Path("/etc/hosts.new").write_text(f"{TARGET[0]} target.example\n")
    Path("/etc/hosts.new").rename("/etc/hosts")
    if sys.argv[1:]:
        # It must not try the system's modules. If it did, this one would end the look-up.
        Path("/etc/nsswitch.conf").write_text("hosts: absent [UNAVAIL=return] files\n")


def check_removal(lab: Lab, kind: str) -> None:
    lab.run(*REMOVE[kind].split(), *(f"odoh-{role}" for role in ROLES))
    lab.check("the programs that are left", [*Path("/usr/bin").glob("odoh-*")], [])
    kept = [*Path("/etc/odoh").glob("*.toml*"), *Path("/var/lib").glob("odoh-*")]
    if kind == "deb":
        lab.check("what a purge leaves", kept, [])
    else:
        # RPM has no purge, so what the user has written stays.
        wanted = {"client.toml", "relay.toml.rpmsave", "target.toml.rpmsave", "odoh-target"}
        lab.check("what RPM has lost", wanted - {path.name for path in kept}, set())


with open_lab() as lab:
    mount_overlays(lab)
    os.environ["HOME"] = str(lab.folder)
    if sys.argv[1:]:
        install(lab, Path(sys.argv[1]).resolve(), sys.argv[2])
    programs = Path("/usr/bin") if sys.argv[1:] else BINARIES
    serve(
        lab,
        Zone(
            ".", [], "ECDSAP256SHA256", children=[Zone("example.", ["www A 192.0.2.1"], "ED25519")]
        ),
    )
    lab.make_certificates()
    configure(lab)
    listeners = {"target": TARGET, "relay": RELAY, "client": CLIENT}
    daemons = [
        lab.start(address, str(programs / f"odoh-{role}")) for role, address in listeners.items()
    ]
    lab.check(
        "a signed name",
        verdict(ask(CLIENT, "www.example")),
        ("NOERROR", True, ["www.example. a 192.0.2.1"]),
    )
    lab.check("exit codes", [stop(daemon) for daemon in daemons], [0] * 3)
    if sys.argv[1:]:
        lab.check("the key is kept", Path("/var/lib/odoh-target/keys.json").exists(), True)
        check_removal(lab, sys.argv[2])
