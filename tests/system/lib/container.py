"""Boots a Debian with its own systemd and NetworkManager in a container."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lib.hosts import Host
from lib.lab import Lab, eventually


class System:
    """A booted system, in which commands run as root."""

    def __init__(self, lab: Lab, first_process: str) -> None:
        self.lab = lab
        self.first_process = first_process

    def attempt(self, script: str) -> subprocess.CompletedProcess[str]:
        enter = ["nsenter", f"--target={self.first_process}", "--all", "sh", "-ec", script]
        environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"}
        return subprocess.run(enter, capture_output=True, text=True, timeout=120, env=environment)

    def run(self, script: str) -> str:
        done = self.attempt(script)
        if done.returncode:
            log = self.attempt("journalctl --lines=40").stdout
            raise RuntimeError(f"{script} failed: {done.stdout}{done.stderr}{log}")
        return done.stdout.strip()


def children(process: int) -> list[str]:
    return Path(f"/proc/{process}/task/{process}/children").read_text().split()


@contextmanager
def booted(lab: Lab, root: Path, host: Host) -> Iterator[System]:
    """Boots the system in `root`, with the network of `host`."""
    options = (
        "--boot --register=no --keep-unit --resolv-conf=off --link-journal=no --console=read-only"
        " --capability=CAP_NET_ADMIN --system-call-filter=landlock_create_ruleset"
        " --system-call-filter=landlock_add_rule --system-call-filter=landlock_restrict_self"
    )
    with host, (lab.folder / "console").open("wb") as console:
        command = ["systemd-nspawn", *options.split(), f"--directory={root}"]
        container = subprocess.Popen(command, stdout=console, stderr=console)

    def first_process() -> list[str]:
        names = {pid: Path(f"/proc/{pid}/comm").read_text() for pid in children(container.pid)}
        return [pid for pid, name in names.items() if name == "systemd\n"]

    try:
        eventually(first_process)
        system = System(lab, first_process()[0])
        eventually(lambda: not system.attempt("nmcli general").returncode)
        yield system
    finally:
        container.terminate()
        container.wait(timeout=120)


@contextmanager
def scratch_copy(lab: Lab, image: Path, name: str) -> Iterator[Path]:
    """Yields a root folder that can be changed, and leaves `image` as it is."""
    upper, work, root = (lab.folder / name / part for part in ("upper", "work", "root"))
    for folder in (upper, work, root):
        folder.mkdir(parents=True)
    layers = f"-olowerdir={image},upperdir={upper},workdir={work}"
    lab.run("mount", "-t", "overlay", "scratch", layers, str(root))
    try:
        yield root
    finally:
        lab.run("umount", str(root))
