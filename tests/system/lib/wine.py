"""A Windows machine, as far as Wine can stand in for one, in the lab's scratch folder."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from lib.lab import Lab

COMPILER = "x86_64-w64-mingw32-gcc"
# Rust's standard library wants this function, which Wine has only from version 9 on.
RANDOM_LIBRARY = """
int SystemFunction036(void *, unsigned long);
__declspec(dllexport) int ProcessPrng(void *to, unsigned long long n) {
    return SystemFunction036(to, n) & 1;
}
"""
# Records its arguments, and fails if there is a file that is named after it.
STAND_IN = r"""
#include <io.h>
#include <stdio.h>
int main(int count, char **words) {
    FILE *log = fopen("C:\\commands.log", "a");
    fputs(NAME, log);
    for (int i = 1; i < count; i++) fprintf(log, "|%s", words[i]);
    fputs("\n", log);
    fclose(log);
    return access("C:\\fail-" NAME, 0) == 0;
}
"""


class Wine:
    """A Wine prefix, whose service manager keeps running between commands."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.drive = lab.folder / "wine/drive_c"
        self.system = self.drive / "windows/system32"

    def run(self, *command: str) -> tuple[int, str]:
        """Runs a Windows program, and returns its exit code and its output."""
        done = subprocess.run(
            ["wine", *command], cwd=self.lab.folder, capture_output=True, timeout=150
        )
        return done.returncode, (done.stdout + done.stderr).decode(errors="replace")

    def set_value(self, key: str, name: str, data: str, kind: str = "REG_SZ") -> None:
        self.lab.run("wine", "reg", "add", key, "/v", name, "/t", kind, "/d", data, "/f")

    def value(self, key: str, name: str) -> str | None:
        """Returns a registry value as `reg` prints it, or None if there is none."""
        _, output = self.run("reg", "query", key, "/v", name)
        for line in output.splitlines():
            words = line.split(maxsplit=2)
            if words[:1] == [name]:
                return "".join(words[2:]).strip()
        return None

    def replace_with_stand_in(self, name: str) -> None:
        """Replaces a system program with one that only records its arguments."""
        source = self.lab.write("stand-in.c", STAND_IN)
        program = self.system / f"{name}.exe"
        program.unlink()
        self.lab.run(COMPILER, f'-DNAME="{name}"', "-o", str(program), source)
        # Wine would otherwise prefer its own program of that name.
        os.environ["WINEDLLOVERRIDES"] += f";{program.name}=native"

    def take_commands(self) -> list[str]:
        """Returns the stand-ins' calls since the last time, with `|` between their words."""
        log = self.drive / "commands.log"
        commands = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return commands

    def start(self) -> None:
        """Boots the machine, which also starts its automatic services."""
        # Wine's own processes outlive these commands, so they must not be given a pipe.
        for command in (["wineserver", "--persistent"], ["wineboot"]):
            null = subprocess.DEVNULL
            subprocess.run(command, stdout=null, stderr=null, timeout=300, check=True)

    def stop(self) -> None:
        """Stops the Wine server of our own WINEPREFIX, and no other."""
        subprocess.run(["wineserver", "--kill"], timeout=60)
        subprocess.run(["wineserver", "--wait"], timeout=60)


@contextmanager
def boot_wine(lab: Lab) -> Iterator[Wine]:
    os.environ.update(HOME=str(lab.folder), WINEPREFIX=f"{lab.folder}/wine", WINEDEBUG="-all")
    os.environ.update(LC_ALL="C.UTF-8", WINEDLLOVERRIDES="")
    wine = Wine(lab)
    wine.system.mkdir(parents=True)
    source = lab.write("random.c", RANDOM_LIBRARY)
    lab.run(COMPILER, "-shared", "-o", str(wine.system / "bcryptprimitives.dll"), source)
    try:
        wine.start()
        yield wine
    finally:
        wine.stop()
