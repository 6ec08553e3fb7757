"""Follows each page of docs/guides on a freshly booted Debian, as its reader would.

Arguments: a root folder, which is only read; a folder of packages; and any guides' names. If guides
are named, their commands' output is printed too.
"""

import sys
from pathlib import Path

from lib.lab import PROJECT, open_lab
from lib.reader import home_network, new_machine
from lib.transcript import steps

image, packages = (Path(path).resolve() for path in sys.argv[1:3])
named = [PROJECT / f"docs/guides/{name}.md" for name in sys.argv[3:]]

with open_lab() as lab, home_network(lab) as trusted:
    for guide in named or sorted(PROJECT.glob("docs/guides/*.md")):
        print(guide.name, flush=True)
        with new_machine(lab, image, packages, trusted) as reader:
            for step in steps(guide.read_text()):
                reader.follow(step)
        if named:
            print(reader.transcript)
