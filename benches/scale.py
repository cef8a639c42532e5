#!/usr/bin/env python3
"""Starts a Portaria of its own, fills it with generated passages, and measures ingestion and retrieval.

`speed` needs nginx, and uses the local model. Its passages repeat, since embedding them all would take hours; each
copy is still a point of its own. `recall` gets a distinct vector for each passage from a stand-in provider.
"""

import argparse
import base64
import itertools
import json
import random
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np
from corpus import corpus_words
from loadtest import chat, instant_provider
from processes import peak_mebibytes
from server import Client, serve

PASSAGES_PER_FILE = 100
DISTINCT_PASSAGES = 300
QUERIES = 300
MOST_FILES_BESIDE = 600
TINY_TENANT_PASSAGES = 200
LEVELS = ["public", "internal", "restricted", "confidential"]


def upload(owner: Client, passages: list[str], level: str) -> Any:
    parts = [('name="access_level"', level), ('name="file"; filename="a.md"', "\n\n".join(passages))]
    form = "".join(f"--cut\r\ncontent-disposition: form-data; {name}\r\n\r\n{body}\r\n" for name, body in parts)
    return owner.call("/v1/documents", f"{form}--cut--\r\n".encode(), "multipart/form-data; boundary=cut")


def load(owner: Client, passages: list[str]) -> None:
    """Files take the four levels in turn."""
    for number, first in enumerate(range(0, len(passages), PASSAGES_PER_FILE)):
        last = upload(owner, passages[first : first + PASSAGES_PER_FILE], LEVELS[number % 4])
    while owner.call(f"/v1/documents/{last['id']}")["status"] != "ready":
        time.sleep(0.1)
    while owner.call("/v1/settings/embeddings")["documents_left"]:
        time.sleep(0.1)


def added_by_rag(viewer: Client, questions: list[str]) -> str:
    def milliseconds(suffix: str, question: str) -> float:
        started, messages = time.perf_counter(), [{"role": "user", "content": question}]
        viewer.call(chat.PATH, {"model": chat.MODEL + suffix, "messages": messages})
        return (time.perf_counter() - started) * 1000

    plain = statistics.median(milliseconds("", question) for question in questions)
    added = [milliseconds("+rag", question) - plain for question in questions]
    return f"p50 {statistics.median(added):.1f} ms, p95 {statistics.quantiles(added, n=20)[-1]:.1f} ms"


def while_ingesting(owner: Client, questions: list[str], files: list[list[str]]) -> str:
    """Another client uploads new text without a pause, so that the indexer and the model are never idle."""
    stop = threading.Event()

    def ingest() -> int:
        sent = [upload(owner, file, "public") for file in itertools.takewhile(lambda _: not stop.is_set(), files)]
        return len(sent) * PASSAGES_PER_FILE

    with ThreadPoolExecutor() as threads:
        ingested = threads.submit(ingest)
        try:
            figures = added_by_rag(owner, questions)
        finally:
            stop.set()
        return f"{figures}, beside {ingested.result()} new passages"


def speed(binary: Path, count: int) -> None:
    words, chance = corpus_words(), random.Random(1)

    def new_passage() -> str:
        return f"# Section\n\n{' '.join(chance.choices(words, k=150))}"

    pool = [new_passage() for _ in range(DISTINCT_PASSAGES)]
    # Made beforehand, or making them would hold up the client that times the questions.
    files = [[new_passage() for _ in range(PASSAGES_PER_FILE)] for _ in range(MOST_FILES_BESIDE)]
    questions = [" ".join(chance.choices(words, k=10)) for _ in range(QUERIES)]
    for size in [count // 10, count]:
        with (
            tempfile.TemporaryDirectory() as folder,
            instant_provider.serve(Path(folder)) as port,
            serve(binary, provider=f"http://127.0.0.1:{port}/plain/v1") as (root, pid),
        ):
            owner = root.new_tenant()
            started = time.monotonic()
            load(owner, pool)
            embedded = time.monotonic()
            load(owner, list(itertools.islice(itertools.cycle(pool), size - len(pool))))
            print(f"{len(pool)} passages embedded in {embedded - started:.0f} s", end="; ")
            print(f"{size} in all, {time.monotonic() - embedded:.0f} s more")
            print(f"  reading all levels: {added_by_rag(owner, questions)}")
            print(f"  reading half:       {added_by_rag(owner.new_viewer('internal'), questions)}")
            print(f"  while ingesting:    {while_ingesting(owner, questions, files)}")
            print(f"  peak resident: {peak_mebibytes(pid)} MiB", flush=True)


def recall(binary: Path, count: int) -> None:
    chance = np.random.default_rng(1)
    centres = chance.normal(size=(200, 384))
    vectors = centres[chance.integers(200, size=count + QUERIES)] + chance.normal(size=(count + QUERIES, 384))
    vectors = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype("<f4")

    class Provider(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            texts = json.loads(self.rfile.read(int(self.headers["content-length"])))["input"]
            encoded = [base64.b64encode(vectors[int(text.rsplit("n", 1)[1])].tobytes()).decode() for text in texts]
            data = [{"index": index, "embedding": vector} for index, vector in enumerate(encoded)]
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"data": data, "usage": {"prompt_tokens": len(texts)}}).encode())

        def log_message(self, format: str, *args: Any) -> None:
            pass

    provider = ThreadingHTTPServer(("127.0.0.1", 0), Provider)
    threading.Thread(target=provider.serve_forever, daemon=True).start()
    settings = 'embeddings.model = "text-embedding-3-small"'
    with serve(binary, settings, f"http://127.0.0.1:{provider.server_port}/v1") as (root, _):
        tenants = {size: root.new_tenant() for size in [count, TINY_TENANT_PASSAGES]}
        for size, owner in tenants.items():
            load(owner, [f"# Section\n\nn{number}" for number in range(size)])
        for size, owner in tenants.items():
            viewer, hits = owner.new_viewer("public"), 0
            readable = np.flatnonzero(np.arange(size) // PASSAGES_PER_FILE % 4 == 0)
            for query in range(count, count + QUERIES):
                exact = readable[np.argsort(vectors[readable] @ -vectors[query])[:10]]
                found = viewer.call("/v1/search", {"query": f"n{query}", "top_k": 10, "mode": "meaning"})["data"]
                texts = {word for hit in found for word in hit["text"].split()}
                hits += sum(f"n{number}" in texts for number in exact)
            print(f"a tenant of {size} passages, at the lowest level: recall@10 {hits / (10 * QUERIES):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["speed", "recall"])
    parser.add_argument("--binary", type=Path, default=Path("target/release/portaria"))
    parser.add_argument("--passages", type=int, default=100_000)
    arguments = parser.parse_args()
    (speed if arguments.measure == "speed" else recall)(arguments.binary, arguments.passages)


if __name__ == "__main__":
    main()
