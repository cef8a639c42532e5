#!/usr/bin/env python3
"""Starts a Portaria of its own, and times pages of records and the reconciling of statements."""

import argparse
import datetime
import random
import statistics
import time
from pathlib import Path
from typing import Any

from processes import peak_mebibytes
from server import Client, serve

ROWS_PER_IMPORT = 10_000
FIRST_DAY = datetime.date(2026, 1, 1)
FILTERS = [
    "status=pending&vencimento__lte=2026-03-01&sort=vencimento",
    "status=pending&vencimento__gte=2026-06-01&vencimento__lte=2026-06-30",
    "status=paid",
    "cliente_ref=Cliente+77",
    "valor__gte=9000&sort=-valor",
    "valor__gte=5000",
    "valor__gte=9000",
    "status=pending&cliente_ref=Cliente+77&valor__gte=100",
    "q=NF-54321",
]

Charge = tuple[str, str, int, datetime.date]


def upload(owner: Client, path: str, text: str) -> Any:
    form = f'--cut\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\n{text}\r\n--cut--\r\n'
    return owner.call(path, form.encode(), "multipart/form-data; boundary=cut")


def fill(root: Client, count: int) -> tuple[Client, list[Charge]]:
    owner, chance = root.new_tenant(), random.Random(1)
    owner.call("/v1/plugins/finance/install", {})
    days = [FIRST_DAY + datetime.timedelta(days=day) for day in range(365)]
    charges = [
        (f"NF-{number}", f"Cliente {chance.randrange(5000)}", chance.randrange(100, 1_000_000), chance.choice(days))
        for number in range(count)
    ]
    for first in range(0, count, ROWS_PER_IMPORT):
        rows = [f"{ref},{who},{cents / 100:.2f},{due}" for ref, who, cents, due in charges[first:][:ROWS_PER_IMPORT]]
        upload(owner, "/v1/entities/cobrancas/import", "\n".join(["fatura,cliente,valor,vencimento", *rows]))
    return owner, charges


def statement(charges: list[Charge]) -> str:
    """Of twenty lines, one has the wrong amount, one is late, and six do not name their invoice."""
    lines = []
    for number, (ref, who, cents, due) in enumerate(charges):
        day = due + datetime.timedelta(days=10 if number % 20 == 1 else 0)
        amount = (cents + (7 if number % 20 == 0 else 0)) / 100
        memo = "PIX RECEBIDO" if number % 20 > 13 else f"PIX {who} {ref}"
        lines.append(f"<STMTTRN><DTPOSTED>{day:%Y%m%d}<TRNAMT>{amount:.2f}<FITID>{number}<MEMO>{memo}</STMTTRN>")
    return "\n".join(["OFXHEADER:100", "<OFX><ACCTID>1<BANKTRANLIST>", *lines, "</BANKTRANLIST></OFX>"])


def time_pages(owner: Client) -> None:
    for query in FILTERS:
        milliseconds = []
        for _ in range(100):
            started = time.perf_counter()
            page = owner.call(f"/v1/entities/cobrancas?{query}")
            milliseconds.append((time.perf_counter() - started) * 1000)
        p50, p95 = statistics.median(milliseconds), statistics.quantiles(milliseconds, n=20)[-1]
        print(f"  p50 {p50:5.1f} ms, p95 {p95:5.1f} ms, {len(page['data']):3} rows: {query}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/portaria"))
    binary = parser.parse_args().binary
    for count in [10_000, 100_000]:
        with serve(binary, "embeddings.enabled = false") as (root, pid):
            started = time.monotonic()
            owner, charges = fill(root, count)
            print(f"{count} charges imported in {time.monotonic() - started:.1f} s")
            time_pages(owner)
            text, started = statement(charges), time.monotonic()
            summary = upload(owner, "/v1/entities/conciliacoes/reconcile", text)["resumo"]
            print(f"  reconciled in {time.monotonic() - started:.2f} s: {summary}")
            print(f"  peak resident: {peak_mebibytes(pid)} MiB", flush=True)


if __name__ == "__main__":
    main()
