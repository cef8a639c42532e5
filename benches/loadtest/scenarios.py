"""Each scenario runs on servers of its own, and gives one line of figures."""

import asyncio
import datetime
import time
from collections.abc import Callable
from functools import partial

from processes import resident_mebibytes
from timing import median_ms

from . import history
from .open_stream import OpenStream
from .rig import Options, Rig, new_rig, serving_rig

MEBIBYTE = 2**20
# Far more than the sockets' buffers hold, so that a server which reads on regardless shows it.
FLOOD_BYTES = 256 * MEBIBYTE
STREAM_PATIENCE_SECONDS = 300


def calls(options: Options) -> str:
    with serving_rig(options) as rig:
        return "; ".join(
            f"{provider} {rig.measure(provider)}, {resident_mebibytes(rig.pid):.0f} MiB"
            for provider in ["plain", "streamed"]
        )


def start(options: Options) -> str:
    with new_rig(options) as rig:
        with rig.serve() as first:
            # Work that goes on after the server is ready counts as idle memory too.
            time.sleep(1)
            idle = resident_mebibytes(rig.pid)
            rig.add_tenant()
            used = resident_mebibytes(rig.pid)
        with rig.serve() as again:
            times = f"first {first * 1000:.0f} ms, restart {again * 1000:.0f} ms"
    return f"{times}; {idle:.0f} MiB idle, {used:.0f} MiB after one call"


def streams(options: Options) -> str:
    async def hold(rig: Rig) -> str:
        async with rig.held.serve():
            before, started = resident_mebibytes(rig.pid), time.monotonic()
            held: list[OpenStream] = []
            while left := options.streams - len(held):
                held += await asyncio.gather(*map(OpenStream.begin, [rig.owner] * min(left, options.connections)))
            after, seconds = resident_mebibytes(rig.pid), time.monotonic() - started
            rig.held.release.set()
            await asyncio.gather(*(stream.finish() for stream in held))
        rig.answered += len(held)
        each = (after - before) * 1024 / len(held)
        return f"{len(held):,} opened in {seconds:.1f} s, {each:.1f} KiB each ({before:.0f} to {after:.0f} MiB)"

    # No warm-up under load, which would leave freed memory for the streams to reuse unseen.
    with serving_rig(options) as rig:
        return asyncio.run(asyncio.wait_for(hold(rig), STREAM_PATIENCE_SECONDS))


def slow_reader(options: Options) -> str:
    def other_calls(rig: Rig) -> str:
        figures = rig.measure()
        return f"p50 {figures.p50_ms:.1f} ms, p99 {figures.p99_ms:.1f} ms, {resident_mebibytes(rig.pid):.0f} MiB"

    async def stall(rig: Rig) -> str:
        async with rig.held.serve(FLOOD_BYTES):
            stream = await OpenStream.begin(rig.owner)
            await rig.held.until_stalled()
            beside = await asyncio.to_thread(other_calls, rig)
            taken = rig.held.bytes_sent / MEBIBYTE
            rig.held.release.set()
            await stream.finish()
        rig.answered += 1
        return f"{beside}; the provider got to send {taken:.0f} of {FLOOD_BYTES // MEBIBYTE} MiB"

    with serving_rig(options) as rig:
        return f"without {other_calls(rig)}; with {asyncio.run(asyncio.wait_for(stall(rig), STREAM_PATIENCE_SECONDS))}"


def prompt_size(options: Options) -> str:
    with serving_rig(options) as rig:
        ten_small = rig.measure(kilobytes=10).cpu_microseconds * 10
        large = rig.measure(kilobytes=100).cpu_microseconds
    return f"one of 100 KB {large:,.0f} µs CPU, ten of 10 KB {ten_small:,.0f} µs; ratio {large / ten_small:.2f}"


def tenants(options: Options) -> str:
    def among(count: int) -> str:
        with serving_rig(options) as rig:
            while len(rig.keys) < count:
                rig.add_tenant()
            return f"with {count:,}: {rig.measure()}"

    return f"{among(1)}; {among(options.tenants)}"


def ledger(options: Options) -> str:
    # The last whole month, so that the figures do not depend on the day of the run.
    month = f"{datetime.datetime.now(datetime.UTC).replace(day=1) - datetime.timedelta(days=1):%Y-%m}"
    usage, report = f"/v1/usage?month={month}", f"/v1/usage/report?month={month}"

    def figures(rig: Rig) -> str:
        usage_ms, report_ms = (median_ms(partial(rig.owner.call, path), repeats=21) for path in [usage, report])
        reads = f"usage {usage_ms:.1f} ms, report {report_ms:.1f} ms"
        return f"{rig.measure()}, {reads}"

    with new_rig(options) as rig:
        with rig.serve():
            rig.add_tenant()
            empty = figures(rig)
        history.insert(rig.installation, options.rows)
        rig.inserted_rows = options.rows
        with rig.serve():
            full, in_month = figures(rig), rig.owner.call(usage)["requests"]
    return f"empty {empty}; {options.rows:,} rows ({in_month:,} in the month) {full}"


def soak(options: Options) -> str:
    samples, seconds_left = [], options.soak_minutes * 60
    with serving_rig(options) as rig:
        while seconds_left > 0:
            for provider in ["plain", "streamed"]:
                rig.send(provider, seconds=min(60, seconds_left) / 2)
            samples.append(f"{resident_mebibytes(rig.pid):.0f}")
            seconds_left -= 60
    return f"MiB after each minute: {' '.join(samples)}; {rig.answered:,} requests"


SCENARIOS: dict[str, Callable[[Options], str]] = {
    "calls": calls,
    "start": start,
    "streams": streams,
    "slow-reader": slow_reader,
    "prompt-size": prompt_size,
    "tenants": tenants,
    "ledger": ledger,
    "soak": soak,
}
