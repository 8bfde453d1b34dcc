"""Shares the time among the targets, runs each in a process of its own, and prints a line for each."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.fuzz.targets import TARGETS


def engine(name, *arguments, **streams):
    command = [sys.executable, "-P", "-m", "tests.fuzz.engine", name, *map(str, arguments)]
    return subprocess.run(command, **streams).returncode


def fuzz(name, home, seconds):
    corpus, log = home / "corpus" / name, home / f"{name}.log"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    bounds = (f"-max_total_time={seconds}", "-max_len=4096", "-timeout=60", "-rss_limit_mb=2048")
    reports = (f"-artifact_prefix={home}/findings/{name}-", "-print_final_stats=1")
    with open(log, "wb") as output:
        code = engine(name, corpus, *bounds, *reports, stdout=output, stderr=output)
    text = log.read_text(errors="replace")
    progress = re.findall(r"^#(\d+)\s+DONE\s+cov: (\d+)", text, re.MULTILINE)
    if code or not progress:
        print(f"{name:<10}FAILED; the end of {log}:", *text.splitlines()[-60:], sep="\n", flush=True)
        return False
    runs, edges = map(int, progress[-1])
    print(f"{name:<10}{seconds:>5} s {runs:>12,} inputs {edges:>7,} edges", flush=True)
    return True


def main(home, seconds, *names):
    if len(names) == 1 and os.path.isfile(names[0]):
        return engine(Path(names[0]).name.partition("-")[0], names[0])
    if set(names) - set(TARGETS):
        return f"the targets are {', '.join(TARGETS)}"
    shares = {name: TARGETS[name].share for name in names or TARGETS}
    times = {name: max(-(-int(seconds) * share // sum(shares.values())), 1) for name, share in shares.items()}
    passed = [fuzz(name, Path(home), time) for name, time in times.items()]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
