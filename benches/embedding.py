#!/usr/bin/env python3
"""Times the local embedding model against onnxruntime on the same weights in 32-bit floats, on one core.

Portaria's time is that of a whole call to /v1/embeddings.
It needs numpy, onnx, onnxruntime, safetensors and tokenizers<1.
"""

import argparse
import os
import random
import time
from functools import partial
from pathlib import Path

import numpy as np
from corpus import corpus_words
from onnx_encoder import Encoder
from server import Client, serve
from timing import median_ms

MODEL = "models--sentence-transformers--paraphrase-multilingual-MiniLM-L12-v2"
# Texts, words in each, and repeats. A passage fits the model's window of 128 tokens, so both read it in one piece.
WORK = {"a question": (1, 10, 200), "16 passages": (16, 60, 10)}
SECONDS_TO_DOWNLOAD = 600


def wait_for_model(owner: Client) -> Path:
    deadline = time.monotonic() + SECONDS_TO_DOWNLOAD
    while owner.send("POST", "/v1/embeddings", b'{"model": "local", "input": "ready?"}')[0] != 200:
        if time.monotonic() > deadline:
            raise SystemExit("the model did not load")
        time.sleep(1)
    home = Path(os.environ.get("HF_HOME", Path.home() / ".cache/huggingface"))
    return next(Path(os.environ.get("HF_HUB_CACHE", home / "hub"), MODEL, "snapshots").iterdir())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/portaria"))
    binary = parser.parse_args().binary
    words, chance = corpus_words(), random.Random(1)

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with serve(binary) as (root, _):
        owner = root.new_tenant({"requests_per_minute": 10**6})
        peer = Encoder(wait_for_model(owner))
        for name, (count, length, repeats) in WORK.items():
            texts = [" ".join(chance.choices(words, k=length)) for _ in range(count)]
            ours = partial(owner.call, "/v1/embeddings", {"model": "local", "input": texts})
            likeness = (np.array([item["embedding"] for item in ours()["data"]]) * peer.embed(texts)).sum(axis=1)
            own, other = median_ms(ours, repeats), median_ms(partial(peer.embed, texts), repeats)
            print(f"{name}: {own:.1f} ms, onnxruntime {other:.1f} ms, ratio {own / other:.2f}", end="; ")
            print(f"least cosine between their vectors {likeness.min():.4f}")


if __name__ == "__main__":
    main()
