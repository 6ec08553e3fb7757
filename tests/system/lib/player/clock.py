"""Sets and moves the target's clocks with libfaketime."""

from datetime import datetime, timedelta
from pathlib import Path


class FakeClock:
    """A clock that starts at a given date, runs at normal speed, and can jump forward.

    A jump also moves the monotonic clock, by which the caches expire.
    """

    def __init__(self, folder: Path, start: datetime) -> None:
        """Landlock lets the target read only some folders, so pass that of its configuration."""
        self.file = folder / "faketime"
        self.start = start
        self.advance(0)

    def advance(self, seconds: int) -> None:
        self.start += timedelta(seconds=seconds)
        # The target may read the file at any moment, so it is replaced in one step.
        draft = self.file.with_suffix(".new")
        draft.write_text(f"@{self.start:%Y-%m-%d %H:%M:%S}\n")
        draft.replace(self.file)

    def environment(self) -> dict[str, str]:
        """Returns the variables that make a process use this clock."""
        libraries = sorted(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        if not libraries:
            raise FileNotFoundError("libfaketime is missing: install Debian's package of that name")
        return {
            "LD_PRELOAD": str(libraries[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self.file),
            "FAKETIME_NO_CACHE": "1",
            # Keeps the time that has really passed when the file changes.
            "FAKETIME_DONT_RESET": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "0",
            "TZ": "UTC",
        }
