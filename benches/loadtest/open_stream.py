"""A client's stream that is begun, left unread, and finished later."""

import asyncio
from dataclasses import dataclass

from server import Client

from . import chat


@dataclass
class OpenStream:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def begin(cls, caller: Client) -> "OpenStream":
        """Returns when the first chunk has come."""
        reader, writer = await asyncio.open_connection("127.0.0.1", caller.port)
        body = chat.request("held")
        head = [f"POST {chat.PATH} HTTP/1.1", "host: 127.0.0.1", f"authorization: Bearer {caller.key}"]
        head += ["content-type: application/json", f"content-length: {len(body)}", "connection: close"]
        writer.write("\r\n".join(head).encode() + b"\r\n\r\n" + body)
        status = await reader.readline()
        if not status.startswith(b"HTTP/1.1 200"):
            raise ConnectionError(f"a stream was refused: {status + await reader.read()!r}")
        await reader.readuntil(b"data: ")
        return cls(reader, writer)

    async def finish(self) -> None:
        ending = (await self.reader.read())[-300:]
        self.writer.close()
        if chat.DONE.encode() not in ending:
            raise ConnectionError(f"a stream was cut short: {ending!r}")
