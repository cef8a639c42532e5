"""Real words, in Portuguese and English, to make texts from."""

import json
from pathlib import Path


def corpus_words() -> list[str]:
    corpus = Path(__file__).parent.parent / "evals/knowledge/corpus.jsonl"
    entries = [json.loads(line) for line in corpus.read_text(encoding="utf-8").splitlines()]
    return [word for entry in entries for word in entry["text"].split() if word.isalpha()]
