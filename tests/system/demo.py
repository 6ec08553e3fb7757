"""Asks the demo for its four names with `dig`, and ends it as Ctrl-C does."""

import json
import re
import signal

from lib.lab import BINARIES, PROJECT, eventually, fetch, open_lab
from lib.transcript import missing_lines

with open_lab() as lab:
    demo = lab.start(("127.0.0.1", 5300), str(BINARIES / "odoh-demo"))
    for name, status, authentic in [
        ("www.secure.example", "NOERROR", True),
        ("www.plain.example", "NOERROR", False),
        ("www.bogus.example", "SERVFAIL", False),
        ("ads.plain.example", "NXDOMAIN", False),
    ]:
        for transport in ("+notcp", "+tcp"):
            printed = lab.run("dig", "@127.0.0.1", "-p", "5300", transport, name)
            [(got, flags)] = re.findall(r"status: (\w+).*\n;; flags:([^;]*)", printed)
            lab.check(f"dig {transport} {name}", (got, "ad" in flags.split()), (status, authentic))
    lab.check(
        "a dig line is shown",
        eventually(lambda: re.search(r"dig @127.0.0.1[\s\S]*dashboard", lab.log(demo))),
        True,
    )
    [address] = re.findall(r"dashboard is at (\S+)\.", lab.log(demo))
    status = json.loads(fetch(f"{address}api/status"))
    lab.check("the dashboard is served", status["totals"]["queries"], 12)
    lab.check("and shows the blocking", status["totals"]["blocked"], 3)
    demo.send_signal(signal.SIGINT)
    lab.check("the exit code on SIGINT", demo.wait(timeout=30), 0)
    lab.check("verdicts shown", lab.log(demo).count("verdict"), 4)
    [shown] = re.findall(r"```text\n(.*?)```", (PROJECT / "README.md").read_text(), re.DOTALL)
    lab.check("the README's excerpt", missing_lines(shown.splitlines(), lab.log(demo)), [])
