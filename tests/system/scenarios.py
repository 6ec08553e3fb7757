"""Plays the resolver scenarios in the shared folder. Only the listed differences may fail."""

import re
import subprocess
import sys
from pathlib import Path

# docs/resolver.md gives the reason for each.
DIFFER_ON_PURPOSE = {"val_dname_bogus.rpl"}

shared = Path(sys.argv[1])
sets = [shared / "scenarios/core", shared / "scenarios/harder"]
replay = subprocess.run([sys.executable, shared / "lab/replay.py", *sets], capture_output=True)
printed = replay.stdout.decode()
failed = set(re.findall(r"^FAIL (\S+):", printed, re.MULTILINE))
passed = re.search(r"^([1-9]\d*) passed", printed, re.MULTILINE)
if failed != DIFFER_ON_PURPOSE or not passed:
    sys.exit(f"{printed}{replay.stderr.decode()}Only {DIFFER_ON_PURPOSE} should fail.")
print(f"{passed[1]} scenarios pass, and {len(failed)} differs on purpose")
