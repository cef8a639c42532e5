"""A new installation with its providers, whose ledger is checked when it is put away."""

import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from server import Client, Installation

from . import chat, instant_provider, traffic
from .held_provider import HeldProvider

# Every call is counted against both, and none comes near them.
LIMITS = {"tokens_per_month": 10**13, "requests_per_minute": 10**8}
# Nothing may leave loopback, for a model's download or through the shell's proxy.
VARIABLES = {"HF_HUB_OFFLINE": "1", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
SECONDS_TO_START = 60


@dataclass(frozen=True)
class Options:
    binary: Path
    server_core: int
    seconds: float
    connections: int
    streams: int
    tenants: int
    rows: int
    soak_minutes: float


class Rig:
    root: Client
    pid: int

    def __init__(self, options: Options, installation: Installation, held: HeldProvider) -> None:
        self.options, self.installation, self.held = options, installation, held
        self.keys: list[str] = []
        self.answered = 0
        self.inserted_rows = 0

    @property
    def owner(self) -> Client:
        return Client(self.root.port, self.keys[0])

    @contextmanager
    def serve(self) -> Iterator[float]:
        """Gives the seconds that the server took to be ready."""
        started = time.monotonic()
        with self.installation.serve(self.options.server_core) as (self.root, self.pid):
            while self.root.send("GET", "/readyz")[0] != 200:
                if time.monotonic() - started > SECONDS_TO_START:
                    raise SystemExit("the server did not become ready")
                time.sleep(0.002)
            yield time.monotonic() - started

    def add_tenant(self) -> None:
        """It makes one call, so that no measurement pays for a tenant's first."""
        owner = self.root.new_tenant(LIMITS)
        owner.call(chat.PATH, chat.request("plain"))
        self.keys.append(owner.key)
        self.answered += 1

    def send(self, provider: str = "plain", kilobytes: int = 1, seconds: float | None = None) -> traffic.Figures:
        target, seconds = traffic.Target(self.root.port, self.pid, self.keys), seconds or self.options.seconds
        figures = traffic.send(self.installation.folder, target, provider, kilobytes, seconds, self.options.connections)
        self.answered += figures.requests
        return figures

    def measure(self, provider: str = "plain", kilobytes: int = 1) -> traffic.Figures:
        """A short run comes first, to fill the pools and caches."""
        self.send(provider, kilobytes, self.options.seconds / 5)
        return self.send(provider, kilobytes)


@contextmanager
def new_rig(options: Options) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as listener:
        folder = Path(name)
        with instant_provider.serve(folder) as port:
            ports = {"plain": port, "streamed": port, "held": listener.getsockname()[1]}
            settings = "".join(
                f'[[providers]]\nname = "{provider}"\nbase_url = "http://127.0.0.1:{port}/{provider}/v1"\n'
                for provider, port in ports.items()
            )
            rig = Rig(options, Installation(options.binary, folder, settings, VARIABLES), HeldProvider(listener))
            yield rig
        _check_ledger(rig, instant_provider.requests_served(folder) + rig.held.requests_served)


@contextmanager
def serving_rig(options: Options) -> Iterator[Rig]:
    """A rig whose server runs, with one tenant."""
    with new_rig(options) as rig, rig.serve():
        rig.add_tenant()
        yield rig


def _check_ledger(rig: Rig, reached_provider: int) -> None:
    counts = """SELECT COUNT(*) - ?, COUNT(*) FILTER (WHERE error_code IS NOT NULL OR estimated),
        (SELECT COUNT(*) FROM reservations) FROM usage_events"""
    with closing(sqlite3.connect(rig.installation.database)) as database:
        rows, faulty, unsettled = database.execute(counts, [rig.inserted_rows]).fetchone()
    if not rig.answered == reached_provider == rows or faulty or unsettled:
        raise SystemExit(
            f"{rig.answered} requests were answered and {reached_provider} reached the provider, but the ledger has "
            f"{rows} rows, {faulty} of them failed or estimated, and {unsettled} open reservations"
        )
