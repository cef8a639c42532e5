"""Keeps a server busy with wrk, and measures it meanwhile."""

import math
import signal
from dataclasses import dataclass
from pathlib import Path

from processes import cpu_seconds, running

from . import chat

SCRIPT = Path(__file__).resolve().with_suffix(".lua")
PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Figures:
    requests: int
    per_second: float
    p50_ms: float
    p99_ms: float
    cpu_microseconds: float

    def __str__(self) -> str:
        return f"{self.per_second:,.0f}/s, p99 {self.p99_ms:.1f} ms, {self.cpu_microseconds:,.0f} µs CPU"


@dataclass(frozen=True)
class Target:
    port: int
    pid: int
    keys: list[str]


def send(folder: Path, target: Target, provider: str, kilobytes: int, seconds: float, connections: int) -> Figures:
    """The keys take turns. Any failed request ends the benchmark."""
    (folder / "body").write_bytes(chat.request(provider, kilobytes))
    (folder / "keys").write_text("\n".join(target.keys))
    command = ["wrk", "--threads=1", f"--connections={connections}", f"--script={SCRIPT}"]
    command += [f"--duration={math.ceil(seconds) + PATIENCE_SECONDS}", f"--timeout={PATIENCE_SECONDS}"]
    command += [f"http://127.0.0.1:{target.port}{chat.PATH}", "--", str(seconds), "body", "keys"]
    command += [chat.WORD if provider == "plain" else chat.DONE]
    cpu_before = cpu_seconds(target.pid)
    with running(command, folder) as wrk:
        assert wrk.stdout
        drained = next((line.split()[1:] for line in wrk.stdout if line.startswith("drained")), None)
        if not drained:
            raise SystemExit("wrk ended without a reply to every request")
        cpu = cpu_seconds(target.pid) - cpu_before
        # Otherwise it sleeps through the rest of its duration.
        wrk.send_signal(signal.SIGINT)
        broken, p50, p99 = map(int, wrk.stdout.readlines()[-1].split()[1:])
    requests, failed, elapsed = int(drained[0]), int(drained[1]), float(drained[2])
    if failed or broken:
        raise SystemExit(f"of {requests} requests {failed} failed, and there were {broken} socket errors")
    return Figures(requests, requests / elapsed, p50 / 1000, p99 / 1000, cpu / requests * 1e6)
