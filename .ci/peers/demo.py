"""Asks the demo for its four names with `dig`, and ends it as Ctrl-C does."""

import re
import signal
import time

from lab import BINARIES, open_lab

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
    log = lab.folder / "odoh-demo-0.log"
    deadline = time.monotonic() + 10
    while "dig @127.0.0.1" not in log.read_text() and time.monotonic() < deadline:
        time.sleep(0.05)
    demo.send_signal(signal.SIGINT)
    lab.check("the exit code on SIGINT", demo.wait(timeout=30), 0)
    lab.check("verdicts shown", log.read_text().count("verdict"), 4)
