"""Checks the packages of an ARM architecture, and prepares their programs to run under QEMU.

Arguments: a folder of packages, the architecture, and a new folder that can then be ODOH_BIN.
"""

import sys
import tarfile
from pathlib import Path

from lib.lab import ROLES, open_lab

# The architecture's name in dpkg, in an ELF header and in QEMU.
NAMES = {"aarch64": ("arm64", "AArch64", "aarch64"), "armv7": ("armhf", "ARM", "arm")}

with open_lab() as lab:
    packages = Path(sys.argv[1]).resolve()
    arch = sys.argv[2]
    out = Path(sys.argv[3]).resolve()
    deb, elf, qemu = NAMES[arch]
    out.mkdir()
    with tarfile.open(next(packages.glob(f"*-{arch}-linux.tar.gz"))) as archive:
        archive.extractall(lab.folder, filter="data")
    for role in ROLES:
        name = f"odoh-{role}"
        package = str(next(packages.glob(f"{name}_*_{deb}.deb")))
        lab.check(package, lab.run("dpkg-deb", "--field", package, "Architecture"), deb)
        lab.run("dpkg-deb", "--extract", package, str(out / "root"))
        program = out / "root/usr/bin" / name
        headers = lab.run("readelf", "--file-header", "--segments", str(program)).split()
        machine = headers[headers.index("Machine:") + 1]
        lab.check(f"{name}'s machine and loader", (machine, "INTERP" in headers), (elf, False))
        [archived] = lab.folder.glob(f"odoh-*-linux/{name}")
        lab.check(f"the archive's {name}", archived.read_bytes() == program.read_bytes(), True)
        if arch == "aarch64":
            rpm = str(next(packages.glob(f"{name}-*.{arch}.rpm")))
            said = lab.run("rpm", "--query", "--queryformat=%{ARCH} [%{FILEDIGESTS} ]", rpm).split()
            digest = lab.run("sha256sum", str(program)).split()[0]
            lab.check(rpm, (said[0], digest in said), (arch, True))
        (out / name).write_text(f'#!/bin/sh\nexec qemu-{qemu}-static "{program}" "$@"\n')
        (out / name).chmod(0o755)
