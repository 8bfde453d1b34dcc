"""The command, with a task on its event loop that records how late a 1 ms sleep ends.

python -m benchmarks.lagging RECORD IDLE_RECORD ARGUMENT...
"""

import asyncio
import json
import subprocess
import sys
import time
from pathlib import Path

from ripplecast.cli import running
from ripplecast.cli.main import main
from ripplecast.service import Service

record, lags = Path(sys.argv.pop(1)), []
to_the_end = running._to_the_end
# It ends with this process. Nothing waits for it, or its CPU time would count as ours.
idler = subprocess.Popen([sys.executable, "-m", "benchmarks.idling", sys.argv.pop(1)], stdin=subprocess.PIPE)


async def _measure() -> None:
    while True:
        started = time.perf_counter()
        await asyncio.sleep(0.001)
        lags.append(time.perf_counter() - started - 0.001)


async def _measured(service: Service) -> None:
    measuring = asyncio.create_task(_measure())
    await to_the_end(service)
    measuring.cancel()
    await asyncio.to_thread(record.write_text, json.dumps(lags[1:]))


running._to_the_end = _measured
main()
