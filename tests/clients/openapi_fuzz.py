"""Runs Schemathesis on every route. Takes the server's address, the root key and the keys of three tenants."""

import subprocess
import sys
import tempfile
from pathlib import Path

url, root_key, plain, idle, expendable = sys.argv[1:]

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "negative_data_rejection",
    "ignored_auth",
]
OPERATORS = "^/admin|^/metrics"
# These store addresses, so they go to a tenant that does nothing else and so calls none of them.
OUTWARD = "^/v1/(integrations|provider-keys)(?!.*/test$)"
# These can lock the fuzzer's own key out.
FINAL = "^/v1/tenant$|/erase$|^/v1/(keys|users)/"
ENDLESS = "^/v1/events/stream$"
RUNS = [
    (plain, "--exclude-path-regex", "|".join([OPERATORS, OUTWARD, FINAL, ENDLESS])),
    (idle, "--include-path-regex", OUTWARD),
    (expendable, "--include-path-regex", FINAL),
    (root_key, "--include-path-regex", OPERATORS),
]

with tempfile.TemporaryDirectory() as scratch:
    program = Path(sys.executable).with_name("schemathesis")
    common = [program, "run", f"{url}/openapi.json", "--no-color", "--checks", ",".join(CHECKS), "--seed", "1"]
    common += ["--phases", "examples,coverage,fuzzing", "--max-examples", "4", "--no-shrink", "--warnings", "off"]
    common += ["--request-timeout", "120", "--suppress-health-check", "all", "--continue-on-failure"]
    outcomes = [
        subprocess.run([*common, "--header", f"Authorization: Bearer {key}", *paths], cwd=scratch, check=False)
        for key, *paths in RUNS
    ]
sys.exit(any(outcome.returncode for outcome in outcomes))
