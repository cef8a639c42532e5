#!/usr/bin/env python3
"""Puts a Portaria of its own under load, on loopback, and prints a line of figures for each scenario.

It fails unless every request succeeds and leaves exactly one usage row. It needs Linux, two cores, wrk and nginx.
"""

import argparse
import os
import resource
import shutil
import signal
from collections.abc import Callable
from pathlib import Path

from loadtest.rig import Options
from loadtest.scenarios import SCENARIOS


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError("must be above 0")
        return kind(text)

    return number


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    usual = [name for name in SCENARIOS if name != "soak"]
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", default=usual, help=", ".join(SCENARIOS))
    parser.add_argument("--binary", type=Path, default=Path("target/release/portaria"), help="the server")
    parser.add_argument("--seconds", type=positive(float), default=10, help="of each measurement")
    parser.add_argument("--connections", type=positive(int), default=64, help="calls at a time")
    parser.add_argument("--streams", type=positive(int), default=5000, help="held open in streams")
    parser.add_argument("--tenants", type=positive(int), default=1000, help="that take turns in tenants")
    parser.add_argument("--rows", type=positive(int), default=10_000_000, help="of ledger, in TMPDIR")
    parser.add_argument("--soak-minutes", type=positive(float), default=10, help="of soak")
    flags = vars(parser.parse_args())
    names = flags.pop("scenarios")
    if unknown := [name for name in names if name not in SCENARIOS]:
        parser.error(f"no such scenario: {', '.join(unknown)}")
    programs = ["wrk", "nginx", "taskset", str(flags["binary"].resolve())]
    if missing := [program for program in programs if not shutil.which(program)]:
        parser.error(f"not found: {', '.join(missing)}")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("two cores are needed")

    # So that being terminated stops the children and deletes the data, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Children inherit both: the load's core, and room for two sockets a stream.
    os.sched_setaffinity(0, {cores[-1]})
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    options = Options(server_core=cores[0], **flags)
    for name in names:
        print(f"{name}: {SCENARIOS[name](options)}", flush=True)


if __name__ == "__main__":
    main()
