"""Stand-ins for the Dockerfile's base images, made of this machine's files."""

import re
import shutil
import subprocess
import tarfile
from collections.abc import Iterable
from pathlib import Path

from lib.lab import BINARIES, Lab

PROGRAMS = [BINARIES / f"odoh-{name}" for name in ("client", "relay", "target", "demo")]
TOOLS = "sh cp dirname mkdir realpath rm sed".split()
LABEL = "odoh-stand-in"
ROOTS = Path("/etc/ssl/certs/ca-certificates.crt")
# Puts the programs that are already built where cargo would.
CARGO = "#!/bin/sh\nmkdir -p target/any && cp -r /built target/any/dist\n"


def libraries(programs: Iterable[Path]) -> set[Path]:
    listed = subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout
    return {Path(path) for path in re.findall(r"(/\S+) \(0x", listed)}


def load(lab: Lab, name: str, files: dict[str, Path], *changes: str) -> str:
    archive = lab.folder / "image.tar"
    with tarfile.open(archive, "w", dereference=True) as tar:
        for inside, outside in files.items():
            tar.add(outside, inside)
    changes = (*changes, f"LABEL {LABEL}=yes")
    lab.run("docker", "import", *(f"--change={change}" for change in changes), str(archive), name)
    archive.unlink()
    return name


def in_place(paths: Iterable[Path]) -> dict[str, Path]:
    return {str(path): path for path in paths}


def runtime(lab: Lab, name: str) -> str:
    """Makes an image like distroless: no shell, and only the libraries that the programs need."""
    return load(lab, name, in_place([ROOTS, *libraries(PROGRAMS)]))


def builder(lab: Lab, name: str) -> str:
    tools = {f"/bin/{tool}": Path(shutil.which(tool) or tool) for tool in TOOLS}
    files = tools | in_place(libraries(tools.values())) | {f"/built/{p.name}": p for p in PROGRAMS}
    for tool, script in {"cargo": CARGO, "rustc": "#!/bin/sh\necho host: any\n"}.items():
        files[f"/bin/{tool}"] = Path(lab.write(tool, script))
        files[f"/bin/{tool}"].chmod(0o755)
    return load(lab, name, files, "ENV PATH=/bin")
