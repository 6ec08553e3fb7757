"""Loads a server with h2load or dnsperf, and measures what that costs the processes under test."""

from __future__ import annotations

import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from lib.lab import Address, Lab

Process = subprocess.Popen[bytes]
# Queries in flight, unless a row says otherwise: a busy server, with few peers.
CONNECTIONS = 4
STREAMS = 16
MEDIA_TYPE = "application/oblivious-dns-message"


@dataclass
class Figures:
    cpu_us: float
    per_second: float
    p50_ms: float
    p99_ms: float
    peak_mib: float


def medians(rounds: Sequence[Figures]) -> Figures:
    return Figures(*map(statistics.median, zip(*map(astuple, rounds), strict=True)))


def cpu_seconds(process: Process) -> float:
    """Reads the CPU clock of a whole process, by the ID that clock_getcpuclockid(3) would give."""
    return time.clock_gettime((~process.pid << 3) | 2)


def mebibytes(process: Process, field: str) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def measure(processes: Iterable[Process], load: Callable[[], tuple[float, list[float]]]) -> Figures:
    """Runs `load`, which returns the queries a second and each query's milliseconds."""
    processes = list(processes)
    before = sum(map(cpu_seconds, processes))
    rate, times = load()
    spent = sum(map(cpu_seconds, processes)) - before
    centiles = statistics.quantiles(times, n=100)
    peak = sum(mebibytes(process, "VmHWM") for process in processes)
    return Figures(1e6 * spent / len(times), rate, centiles[49], centiles[98], peak)


def h2load(
    lab: Lab, url: str, at: Address, count: int, size: int, connections: int = CONNECTIONS
) -> tuple[float, list[float]]:
    """Posts the file `query`. Every response must be a 200 with a body of `size` bytes."""
    log = lab.folder / "h2load.log"
    log.unlink(missing_ok=True)
    streams = max(1, CONNECTIONS * STREAMS // connections)
    options = (
        f"-n{count} -c{connections} -m{streams} -d query --log-file={log} --connect-to={at[0]}"
    )
    headers = ["-H", f"content-type: {MEDIA_TYPE}", "-H", f"accept: {MEDIA_TYPE}"]
    said = lab.run("h2load", *options.split(), *headers, url)
    rows = [line.split() for line in log.read_text().splitlines()]
    good = (
        sum(status == "200" for _, status, _ in rows),
        int(re.findall(r"\((\d+)\) data", said)[0]),
    )
    lab.check(f"responses from {url}", good, (count, count * size))
    return float(re.findall(r"([\d.]+) req/s", said)[0]), [int(row[2]) / 1000 for row in rows]


def dnsperf(
    lab: Lab, at: Address, names: Sequence[str], in_flight: int = CONNECTIONS * STREAMS
) -> tuple[float, list[float]]:
    """Asks once for each name's address. Every reply must be NOERROR."""
    path = lab.write("names", "".join(f"{name} A\n" for name in names))
    options = f"-s {at[0]} -p {at[1]} -d {path} -n1 -c{CONNECTIONS} -q{in_flight} -b4096 -v"
    with (lab.folder / "dnsperf.log").open("w+") as log:
        subprocess.run(["dnsperf", *options.split()], stdout=log, check=True, timeout=300)
        log.seek(0)
        said = log.read()
    times = [
        1000 * float(took) for took in re.findall(r"^> NOERROR \S+ A (\S+)", said, re.MULTILINE)
    ]
    lab.check(f"replies from {at}", len(times), len(names))
    return float(re.findall(r"per second:\s+([\d.]+)", said)[0]), times
