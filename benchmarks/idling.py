"""The machine's own lag: how late a 1 ms sleep ends in a process that does nothing else.

python -m benchmarks.idling RECORD      It writes the record when its standard input is closed.
"""

import json
import select
import sys
import time
from pathlib import Path

lags, closed = [], False
while not closed:
    started = time.perf_counter()
    closed = bool(select.select([sys.stdin], [], [], 0.001)[0])
    lags.append(time.perf_counter() - started - 0.001)
Path(sys.argv[1]).write_text(json.dumps(lags[:-1]))
