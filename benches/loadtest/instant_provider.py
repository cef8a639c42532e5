"""An nginx that answers at once, since a provider in Python would be slower than the gateway."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from processes import running

from . import chat

LOG = "provider.log"


@contextmanager
def serve(folder: Path) -> Iterator[int]:
    """Gives the port. Under /plain it answers with a completion, and under /streamed with 50 chunks."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "nginx.conf").write_text(_settings(port))
    with running(["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"], folder) as nginx:
        # It writes this file once it listens.
        while not (folder / "nginx.pid").exists():
            if nginx.poll() is not None:
                raise SystemExit("nginx did not start")
            time.sleep(0.01)
        yield port


def requests_served(folder: Path) -> int:
    """Exact only once nginx has stopped, because its log is buffered."""
    return (folder / LOG).read_bytes().count(b"\n")


def _settings(port: int) -> str:
    # The usual places for these need root.
    scratch = " ".join(f"{use}_temp_path scratch;" for use in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    return f"""
        daemon off;
        master_process off;
        pid nginx.pid;
        events {{ worker_connections 4096; }}
        http {{
            {scratch}
            log_format tally '.';
            access_log {LOG} tally buffer=64k;
            keepalive_requests 1000000000;
            server {{
                listen 127.0.0.1:{port};
                location /plain/ {{
                    default_type application/json;
                    return 200 '{chat.completion()}';
                }}
                location /streamed/ {{
                    default_type text/event-stream;
                    # A literal may not pass 4 KiB.
                    set $ten '{chat.chunk() * 10}';
                    return 200 '{"${ten}" * 5}{chat.end_of_stream()}';
                }}
            }}
        }}
    """
