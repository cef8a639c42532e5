"""Gives a stopped server a year of usage."""

import os
import sqlite3
import time
from contextlib import closing

from server import Installation

YEAR_IN_MICROSECONDS = 365 * 24 * 3600 * 10**6
USERS = 100


def insert(installation: Installation, rows: int) -> None:
    """Copies a real usage row over the past year, among a hundred users with a key each and three models."""
    first = time.time_ns() // 1000 - YEAR_IN_MICROSECONDS
    # A UUIDv7, since the order of the ids decides where in each index a new row goes.
    timed_id = "printf('%08x-%04x-7000-8000-%012x', (at / 1000) >> 16, (at / 1000) & 65535, n)"
    varied = {
        "request_id": timed_id,
        "id": timed_id,
        "user_id": f"printf('00000000-0000-7000-8000-%012x', n % {USERS})",
        "key_id": f"printf('00000000-0000-7000-9000-%012x', n % {USERS})",
        "model": "CASE n % 3 WHEN 0 THEN model WHEN 1 THEN 'gpt-4.1' ELSE 'gpt-4.1-mini' END",
        "created_at": "at",
    }
    with closing(sqlite3.connect(installation.database)) as database:
        # A journal would write the gigabytes twice. The server turns its own back on.
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TEMP TABLE real_row AS SELECT * FROM usage_events LIMIT 1")
        columns = [name for (name,) in database.execute("SELECT name FROM pragma_table_info('usage_events')")]
        database.execute(
            f"""INSERT INTO usage_events
            WITH RECURSIVE calls (n, at) AS (
                SELECT 1, :first UNION ALL SELECT n + 1, at + :step FROM calls WHERE n < :rows
            )
            SELECT {", ".join(varied.get(name, name) for name in columns)} FROM calls CROSS JOIN real_row""",
            {"first": first, "step": YEAR_IN_MICROSECONDS // rows, "rows": rows},
        )
        database.commit()
    # The server's own code makes the sums that budgets and reports read, so they cannot drift from its rules.
    installation.run("check-ledger", "--rebuild")
    # Or the gigabytes would still be on their way to the disk while the ledger waits for it.
    os.sync()
