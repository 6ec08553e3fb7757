"""Runs odoh-target with a scenario's settings, and sends it queries."""

import asyncio
import json
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import dns.asyncquery
import dns.exception
from dns.message import Message

from lib.lab import BINARIES
from lib.player.model import Header

HOST = "127.0.0.1"
# Not 53, as some scenarios have a name server on loopback.
PORT = 5353
START_SECONDS = 10
START_POLL_SECONDS = 0.01
# Longer than the target works on one question, so that its SERVFAIL is seen.
ANSWER_SECONDS = 12


class TargetError(Exception):
    """The target did not start, or did not keep running."""


def write_config(header: Header, folder: Path) -> Path:
    address_type = "AAAA" if ":" in header.root_address else "A"
    (folder / "hints").write_text(f"k.root-servers.net. {address_type} {header.root_address}\n")
    (folder / "anchors").write_text("".join(f"{anchor}\n" for anchor in header.trust_anchors))
    keys: dict[str, object] = {
        "state_dir": "state",
        "listen.https": [],
        "listen.dns": [f"{HOST}:{PORT}"],
        # Scenarios expect that a record is fetched again when it expires, and not before.
        "cache.prefetch": False,
        "cache.serve_stale": False,
        "cache.persist": False,
        "resolver.root_hints": "hints",
        "resolver.trust_anchors": ["anchors"] if header.trust_anchors else [],
        "resolver.insecure_zones": header.insecure_zones,
        # Scenarios put their servers at private addresses, and their zones under names like .test.
        "resolver.query_private": True,
        "resolver.special_use_zones": False,
    }
    keys |= {f"resolver.{key}": is_on for key, is_on in header.switches.items()}
    path = folder / "target.toml"
    # JSON writes these values as TOML does.
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return path


@asynccontextmanager
async def running(config: Path, environment: dict[str, str]) -> AsyncIterator[None]:
    """Keeps a target listening for the length of the block. Raises TargetError if it exits."""
    log = config.with_suffix(".log")
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            BINARIES / "odoh-target",
            f"--config={config}",
            env=os.environ | environment,
            stdout=output,
            stderr=output,
        )
    try:
        if not await _starts_listening(process):
            raise TargetError(f"the target did not start:\n{log.read_text()}")
        yield
        if process.returncode is not None:
            raise TargetError(f"the target exited:\n{log.read_text()}")
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _starts_listening(process: asyncio.subprocess.Process) -> bool:
    for _ in range(round(START_SECONDS / START_POLL_SECONDS)):
        if process.returncode is not None:
            break
        with socket.socket() as probe:
            if probe.connect_ex((HOST, PORT)) == 0:
                return True
        await asyncio.sleep(START_POLL_SECONDS)
    return False


async def ask(query: Message) -> Message | None:
    """Returns the answer, or None if there is none in time.

    dnspython raises an error for a reply with another ID, opcode or question.
    """
    try:
        answer, _ = await dns.asyncquery.udp_with_fallback(
            query, HOST, ANSWER_SECONDS, PORT, one_rr_per_rrset=True
        )
    except dns.exception.Timeout:
        return None
    return answer
