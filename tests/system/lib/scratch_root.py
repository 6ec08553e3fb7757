"""A folder that stands for a whole machine, on which `service` can work."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

from lib.lab import BINARIES, RELAY, Lab


class Machine:
    """A scratch root, whose service manager is lib/stand_in_manager.py."""

    def __init__(
        self, lab: Lab, name: str, programs: str, active: list[str], role: str = "client"
    ) -> None:
        self.lab = lab
        self.name = name
        self.role = role
        self.root = lab.folder / name / "root"
        for folder in ("etc", "usr/bin", "var/lib"):
            (self.root / folder).mkdir(parents=True)
        for program in programs.split():
            shutil.copy(
                Path(__file__).parent / "stand_in_manager.py", self.root / "usr/bin" / program
            )
        hosts = f'{{ "relay.example" = ["{RELAY[0]}"] }}'
        outbound = f'{{ ca_files = ["{lab.folder}/ca.pem"], bootstrap = [], hosts = {hosts} }}'
        networks = {"Wi-Fi": [], "USB LAN": ["192.0.2.53", "2001:db8::53"]}
        self.path = self.root.parent / "manager.json"
        self.path.write_text("{}")
        self.set(
            unit=f"odoh-{role}.service",
            pid=None,
            enabled=False,
            active=active,
            networks=networks,
            done=[],
            fails="",
            kills_caller="",
        )
        self.set(environment={"ODOH__OUTBOUND": outbound})

    def write(self, name: str, text: str) -> None:
        (self.root / name.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name.lstrip("/")).write_text(text)

    def get(self, key: str) -> Any:
        return json.loads(self.path.read_text())[key]

    def set(self, **changes: object) -> None:
        self.path.write_text(json.dumps({**json.loads(self.path.read_text()), **changes}))

    def snapshot(self) -> object:
        def describe(path: Path) -> object:
            facts = path.lstat()
            if path.is_dir() and not path.is_symlink():
                return facts.st_mode
            content = path.readlink() if path.is_symlink() else path.read_bytes()
            return facts.st_mode, facts.st_ino, facts.st_nlink, facts.st_mtime_ns, content

        files = {str(path.relative_to(self.root)): describe(path) for path in self.root.rglob("*")}
        return files, [self.get(key) for key in ("pid", "enabled", "networks")]

    def service(self, wanted: int, *arguments: str) -> str:
        command = [
            str(BINARIES / f"odoh-{self.role}"),
            "service",
            *arguments,
            f"--root={self.root}",
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, umask=0o077)
        said = done.stdout + done.stderr
        self.lab.check(f"{self.name}: {arguments}: {said}", done.returncode, wanted)
        return said

    def check(self, what: str, got: object, wanted: object = True) -> None:
        self.lab.check(f"{self.name}: {what}", got, wanted)
