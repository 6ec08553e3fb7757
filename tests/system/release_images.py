"""Makes the images of a release with deploy/images.sh, and looks into each.

The argument is a folder of archives. The images go to a folder, and have an empty base image.
"""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from lib.lab import PROJECT, ROLES, Lab, open_lab

ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64", "armv7": "arm"}


def check_image(lab: Lab, role: str, digest: str, archives: dict[str, Path]) -> None:
    def blob(digest: str) -> Path:
        return lab.folder / f"odoh-{role}/blobs/sha256" / digest.removeprefix("sha256:")

    def document(digest: str) -> Any:
        return json.loads(blob(digest).read_text())

    entries = {one["platform"]["architecture"]: one for one in document(digest)["manifests"]}
    lab.check(f"the {role}'s architectures", set(entries), set(archives))
    for architecture, entry in entries.items():
        manifest = document(entry["digest"])
        settings = document(manifest["config"]["digest"])["config"]
        wanted = [f"/usr/bin/odoh-{role}"], "65532:65532"
        lab.check(f"{role}, {architecture}", (settings["Entrypoint"], settings["User"]), wanted)
        root = lab.folder / f"{role}-{architecture}"
        for layer in manifest["layers"]:
            with tarfile.open(blob(layer["digest"])) as files:
                files.extractall(root, numeric_owner=True, filter="tar")
        with tarfile.open(archives[architecture]) as files:
            [name] = (name for name in files.getnames() if name.endswith(f"/odoh-{role}"))
            files.extract(name, root, filter="data")
        is_same = (root / name).read_bytes() == (root / f"usr/bin/odoh-{role}").read_bytes()
        lab.check(f"{role}, {architecture}: the archive's program", is_same, True)
        lab.check("the owner of the state", (root / "odoh/state").stat().st_uid, 65532)


with open_lab() as lab:
    folder = Path(sys.argv[1]).resolve()
    archives = {ARCHITECTURES[path.name.split("-")[2]]: path for path in folder.glob("*.tar.gz")}
    command = [str(PROJECT / "deploy/images.sh"), str(folder), f"oci:{lab.folder}"]
    environment = os.environ | {"RUNTIME_IMAGE": "scratch"}
    printed = subprocess.check_output(command, env=environment, text=True, timeout=600)
    for role, line in zip(ROLES, printed.splitlines(), strict=True):
        check_image(lab, role, line.split()[0], archives)
