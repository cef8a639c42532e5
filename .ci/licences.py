#!/usr/bin/env python3
"""Fails if a crate that goes into the Linux binary, or builds it, has no licence that allows shipping it.

licences.py [CARGO_METADATA_OPTION...]
"""

import json
import subprocess
import sys
from typing import Any

from license_expression import AND, OR, ExpressionError, Licensing  # type: ignore[import-untyped]

TARGETS = ["x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"]
ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "ISC",
    "MIT",
    "MIT-0",
    # Its copyleft covers only the crate's own files, which are used unchanged.
    "MPL-2.0",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
}


def main() -> None:
    platforms = [f"--filter-platform={target}" for target in TARGETS]
    command = ["cargo", "metadata", "--locked", "--format-version=1", *platforms, *sys.argv[1:]]
    crates = shipped(json.loads(subprocess.check_output(command)))
    refused = [
        f"{crate['name']} {crate['version']}: {crate['license'] or 'no SPDX licence'}"
        for crate in crates
        if not is_allowed(crate["license"])
    ]
    if refused:
        sys.exit("\n  ".join(["These crates have no allowed licence:", *sorted(refused)]))
    print(f"All {len(crates)} crates have an allowed licence.")


def shipped(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """The package and all that it reaches by normal and build dependencies."""
    dependencies = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    reached, waiting = set(), [metadata["resolve"]["root"]]
    while waiting:
        if (crate := waiting.pop()) not in reached:
            reached.add(crate)
            waiting += [
                edge["pkg"] for edge in dependencies[crate] if any(use["kind"] != "dev" for use in edge["dep_kinds"])
            ]
    return [crate for crate in metadata["packages"] if crate["id"] in reached]


def is_allowed(expression: str | None) -> bool:
    try:
        # Older crates write OR as a slash.
        parsed = Licensing().parse((expression or "").replace("/", " OR "))
    except ExpressionError:
        return False
    return parsed is not None and holds(parsed)


def holds(term: Any) -> bool:
    if isinstance(term, AND):
        return all(map(holds, term.args))
    if isinstance(term, OR):
        return any(map(holds, term.args))
    return str(term) in ALLOWED


if __name__ == "__main__":
    main()
