"""Runs child processes, and reads from Linux's /proc what they use."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SECONDS_TO_STOP = 60


@contextmanager
def running(
    command: list[str], folder: Path, environment: dict[str, str] | None = None
) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()
            try:
                child.wait(SECONDS_TO_STOP)
            finally:
                child.kill()


def cpu_seconds(pid: int) -> float:
    """User and system time, of all threads."""
    after_name = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(after_name[11]) + int(after_name[12])) / os.sysconf("SC_CLK_TCK")


def resident_mebibytes(pid: int) -> float:
    return _kibibytes(pid, "VmRSS") / 1024


def peak_mebibytes(pid: int) -> int:
    return _kibibytes(pid, "VmHWM") // 1024


def _kibibytes(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))
