"""Plays one scenario from start to end, in a network namespace of its own."""

import asyncio
import logging
import subprocess
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from lib.hosts import LIBC, NETWORK_NAMESPACE, raise_on_error
from lib.player import target
from lib.player.clock import FakeClock
from lib.player.compare import Difference, differences
from lib.player.model import CheckAnswer, Query, Scenario, TimePasses
from lib.player.name_servers import NameServers, addresses_of
from lib.player.parse import parse_file

log = logging.getLogger(__name__)


def play_file(path: Path) -> list[Difference]:
    """Returns what the target answered differently. Leaves this thread in a new namespace."""
    scenario = parse_file(path)
    addresses = addresses_of(scenario)
    _enter_namespace(addresses)
    with TemporaryDirectory() as folder:
        return asyncio.run(_play(scenario, addresses, Path(folder)))


def _enter_namespace(addresses: set[str]) -> None:
    """Scenarios use real addresses, such as the root servers'. Here they are all on loopback."""
    raise_on_error(LIBC.unshare(NETWORK_NAMESPACE))
    commands = ["link set lo up"]
    for address in addresses:
        # An IPv6 address cannot be bound while duplicate address detection runs.
        flag = "nodad" if ":" in address else ""
        commands.append(f"address replace {address} dev lo {flag}")
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


async def _play(scenario: Scenario, addresses: set[str], folder: Path) -> list[Difference]:
    servers = NameServers(scenario)
    clock = FakeClock(folder, scenario.header.start_date or datetime.now(UTC))
    config = target.write_config(scenario.header, folder)
    found: list[Difference] = []
    async with AsyncExitStack() as cleanup:
        for address in addresses:
            await servers.listen(address, cleanup)
        await cleanup.enter_async_context(target.running(config, clock.environment()))
        answer = None
        for step in scenario.steps:
            servers.step = step.number
            match step:
                case Query():
                    log.info("step %d: %s", step.number, step.message.question)
                    answer = await target.ask(step.message)
                case CheckAnswer():
                    found += differences(step, answer)
                case TimePasses():
                    clock.advance(step.seconds)
    return found
