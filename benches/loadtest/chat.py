"""What is said in a call, in OpenAI's format."""

import json
from typing import Any

PATH = "/v1/chat/completions"
MODEL = "gpt-4o-mini"
USAGE = {"prompt_tokens": 250, "completion_tokens": 50, "total_tokens": 300}
WORD = "word "
DONE = "data: [DONE]\n\n"
TO_MASK = "Write to Maria Oliveira at maria@example.org about CPF 529.982.247-25. "
PROSE = "The order left the warehouse on time, and the customer asks when the rest of it will arrive. "


def request(provider: str, kilobytes: int = 1) -> bytes:
    """Each kilobyte has three values to mask, so that the work grows with the size."""
    prompt = (TO_MASK + PROSE * 10)[:999].ljust(1000) * kilobytes
    body = {"model": f"{provider}/{MODEL}", "messages": [{"role": "user", "content": prompt}], "max_tokens": 100}
    return json.dumps(body | {"stream": provider != "plain"}).encode()


def completion() -> str:
    message = {"role": "assistant", "content": WORD * USAGE["completion_tokens"]}
    return _reply("chat.completion", [{"index": 0, "message": message, "finish_reason": "stop"}], usage=USAGE)


def chunk(text: str = WORD) -> str:
    return _event([{"index": 0, "delta": {"content": text}, "finish_reason": None}])


def end_of_stream() -> str:
    return _event([{"index": 0, "delta": {}, "finish_reason": "stop"}]) + _event([], usage=USAGE) + DONE


def _event(choices: list[Any], **rest: Any) -> str:
    return f"data: {_reply('chat.completion.chunk', choices, **rest)}\n\n"


def _reply(kind: str, choices: list[Any], **rest: Any) -> str:
    reply = {"id": "chatcmpl-1", "object": kind, "created": 1, "model": MODEL, "choices": choices, **rest}
    return json.dumps(reply, separators=(",", ":"))
