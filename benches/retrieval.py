#!/usr/bin/env python3
"""Loads a set in BEIR's layout into a running Portaria, and scores /v1/search on it.

Give it the key of a tenant that holds no other documents, in PORTARIA_KEY.
"""

import argparse
import csv
import json
import math
import os
import statistics
import time
import urllib.request
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any

CUTOFF = 10
# A document can match with several passages, and only its best one counts.
PASSAGES = 40


class Client:
    def __init__(self, url: str, key: str) -> None:
        self.url, self.key = url, key

    def call(self, path: str, body: bytes | None = None, content_type: str = "application/json") -> Any:
        headers = {"authorization": f"Bearer {self.key}", "content-type": content_type}
        with urllib.request.urlopen(urllib.request.Request(self.url + path, body, headers)) as reply:
            return json.load(reply)

    def upload(self, text: str) -> str:
        boundary = uuid.uuid4().hex
        head = f'--{boundary}\r\ncontent-disposition: form-data; name="file"; filename="document.txt"\r\n\r\n'
        form = f"{head}{text}\r\n--{boundary}--\r\n".encode()
        return str(self.call("/v1/documents", form, f"multipart/form-data; boundary={boundary}")["id"])

    def wait_until_ready(self, document: str) -> None:
        while self.call(f"/v1/documents/{document}")["status"] != "ready":
            for warning in self.call("/readyz")["warnings"]:
                if "unavailable" in warning:
                    raise SystemExit(warning)
            time.sleep(0.2)


def read_lines(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def read_judgements(path: Path) -> dict[str, dict[str, int]]:
    judgements: dict[str, dict[str, int]] = defaultdict(dict)
    with path.open(encoding="utf-8") as rows:
        for row in csv.DictReader(rows, delimiter="\t"):
            judgements[row["query-id"]][row["corpus-id"]] = int(row["score"])
    return judgements


def discounted_gain(grades: list[int]) -> float:
    return sum(grade / math.log2(rank + 2) for rank, grade in enumerate(grades[:CUTOFF]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds corpus.jsonl, queries.jsonl and qrels/test.tsv")
    parser.add_argument("--url", default="http://127.0.0.1:8080")
    arguments = parser.parse_args()
    client = Client(arguments.url, os.environ["PORTARIA_KEY"])

    started = time.monotonic()
    corpus = read_lines(arguments.folder / "corpus.jsonl")
    names = {client.upload(f"{entry['title']}\n\n{entry['text']}".strip()): entry["_id"] for entry in corpus}
    for document in names:
        client.wait_until_ready(document)
    print(f"{len(names)} documents ready in {time.monotonic() - started:.0f} s")

    judgements = read_judgements(arguments.folder / "qrels/test.tsv")
    scores, milliseconds = [], []
    for query in read_lines(arguments.folder / "queries.jsonl"):
        if not (grades := judgements.get(query["_id"])):
            continue
        started = time.monotonic()
        hits = client.call("/v1/search", json.dumps({"query": query["text"], "top_k": PASSAGES}).encode())["data"]
        milliseconds.append((time.monotonic() - started) * 1000)
        ranked = dict.fromkeys(names.get(hit["document_id"], hit["document_id"]) for hit in hits)
        ideal = discounted_gain(sorted(grades.values(), reverse=True))
        scores.append(discounted_gain([grades.get(name, 0) for name in ranked]) / ideal)
    print(f"nDCG@{CUTOFF} {statistics.mean(scores):.3f} over {len(scores)} queries")
    p50, p95 = statistics.median(milliseconds), statistics.quantiles(milliseconds, n=20)[-1]
    print(f"search p50 {p50:.0f} ms, p95 {p95:.0f} ms")


if __name__ == "__main__":
    main()
