"""Starts a Portaria for a benchmark, and calls it."""

import http.client
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from processes import running

ROOT_KEY = "the-root-key-of-this-benchmark"
FILE_FLAGS = ["--data-dir", "data", "--config", "settings.toml"]


class Client:
    def __init__(self, port: int, key: str) -> None:
        self.port, self.key = port, key

    def send(self, method: str, path: str, payload: bytes | None = None, content_type: str = "") -> tuple[int, Any]:
        headers = {"authorization": f"Bearer {self.key}", "content-type": content_type or "application/json"}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)
        connection.request(method, path, payload, headers)
        reply = connection.getresponse()
        answer = json.load(reply)
        connection.close()
        return reply.status, answer

    def call(self, path: str, body: Any = None, content_type: str = "", method: str = "POST") -> Any:
        payload = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        status, answer = self.send("GET" if body is None else method, path, payload, content_type)
        if status != 200:
            raise SystemExit(f"{path} answered {status}: {answer}")
        return answer

    def new_tenant(self, limits: dict[str, int] | None = None) -> "Client":
        new = {"name": "bench", "type": "business", "owner_email": "bench@localhost", "legal_basis": "test data"}
        tenant = self.call("/admin/tenants", new)
        if limits:
            self.call(f"/admin/tenants/{tenant['id']}/entitlement", {"limits": limits}, method="PUT")
        return Client(self.port, tenant["owner_key"])

    def new_viewer(self, level: str) -> "Client":
        user = self.call("/v1/users", {"email": "v@localhost", "name": "V", "role": "viewer", "access_level": level})
        return Client(self.port, self.call("/v1/keys", {"user_id": user["id"]})["key"])


class Installation:
    """A folder of settings and data, which outlives the servers that are started on it."""

    def __init__(self, binary: Path, folder: Path, settings: str, variables: dict[str, str]) -> None:
        self.binary, self.folder = str(binary.resolve()), folder
        self.database = folder / "data/portaria.db"
        (folder / "settings.toml").write_text(settings)
        # The shell's own settings could point the benchmark at a real database, provider or collector.
        own = ("PORTARIA", "OPENAI", "OTEL")
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(own)}
        self.environment = inherited | {"PORTARIA_ROOT_KEY": ROOT_KEY, "RUST_LOG": "error"} | variables

    @contextmanager
    def serve(self, core: int | None = None) -> Iterator[tuple[Client, int]]:
        """Gives the root key's client and the server's process id."""
        pinning = [] if core is None else ["taskset", "--cpu-list", str(core)]
        command = [*pinning, self.binary, "serve", "--listen", "127.0.0.1:0", *FILE_FLAGS]
        with running(command, self.folder, self.environment) as server:
            assert server.stdout
            address = server.stdout.readline()
            if not address:
                raise SystemExit("the server did not start")
            yield Client(int(address.rsplit(":", 1)[1]), ROOT_KEY), server.pid

    def run(self, *arguments: str) -> None:
        command = [self.binary, *arguments, *FILE_FLAGS]
        subprocess.run(command, cwd=self.folder, env=self.environment, stdout=subprocess.DEVNULL, check=True)


@contextmanager
def serve(binary: Path, settings: str = "", provider: str = "") -> Iterator[tuple[Client, int]]:
    with tempfile.TemporaryDirectory() as folder:
        with Installation(binary, Path(folder), settings, {"OPENAI_BASE_URL": provider}).serve() as started:
            yield started
