"""Reads the steps of a page of the manual, and compares the output that it shows with the real one.

A `console` block has commands after `$ `, each followed by some lines of its output. Another block
is a file, if its first line is a comment that says which. `<!-- scene: NAME -->` names something
that the test must arrange at that point. An `sh` block is not run.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

# The unit of a duration depends on its length.
DURATION = r"\d+ (?:s|min|h|d)\b"


@dataclass
class Command:
    line: str
    output: list[str]


@dataclass
class FileEdit:
    path: str
    text: str
    # "top" or "end", or nothing if the text is the whole file.
    place: str | None

    def applied_to(self, old: str) -> str:
        return {"top": self.text + old, "end": old + self.text, None: self.text}[self.place]


@dataclass
class Scene:
    name: str


def steps(page: str) -> Iterator[Command | FileEdit | Scene]:
    pattern = r"^<!-- scene: (\w+) -->$|^```(\w*)\n(.*?)^```$"
    for scene, language, block in re.findall(pattern, page, re.MULTILINE | re.DOTALL):
        if scene:
            yield Scene(scene)
        elif language == "console":
            for command in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
                line, *output = command.splitlines()
                yield Command(line, [line for line in output if line.strip("… ")])
        elif file := re.match(r"# (?:At the (top|end) of )?(/\S+)\n", block):
            yield FileEdit(file[2], block, file[1])
        elif language == "toml":
            raise ValueError(f"this configuration names no file, so it is not tested: {block}")


def pattern_of(shown: str) -> str:
    """An ellipsis stands for any text. Spacing may differ, and so may times, dates and counts."""

    def part(text: str) -> str:
        if text == "…":
            return ".*"
        if text.isspace():
            return r"\s+"
        if re.fullmatch(DURATION, text):
            return DURATION
        return r"[\d.]+" if re.fullmatch(r"\d+(\.\d+)?", text) else re.escape(text)

    return "".join(map(part, re.findall(DURATION + r"|\d+(?:\.\d+)*|\s+|.", shown.strip())))


def missing_lines(shown: list[str], printed: str) -> list[str]:
    """Returns the lines that a page shows, and that the command has not printed."""
    lines = [line.strip() for line in printed.splitlines()]
    return [one for one in shown if not any(re.fullmatch(pattern_of(one), line) for line in lines)]
