"""A provider that keeps its streams open until it is told to end them."""

import asyncio
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from . import chat

HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n"


class HeldProvider:
    def __init__(self, listener: socket.socket) -> None:
        self.listener = listener
        self.requests_served = 0
        self.bytes_sent = 0
        self.release = asyncio.Event()

    @asynccontextmanager
    async def serve(self, flood_bytes: int = 0) -> AsyncIterator[None]:
        """After a stream's first chunk it sends up to `flood_bytes` more, as fast as they are taken."""
        flood = chat.chunk(chat.WORD * 20).encode() * 100

        async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            length = re.search(rb"(?i)content-length: (\d+)", await reader.readuntil(b"\r\n\r\n"))
            assert length
            await reader.readexactly(int(length[1]))
            self.requests_served += 1
            writer.write(HEAD + chat.chunk().encode())
            while self.bytes_sent < flood_bytes and not self.release.is_set():
                writer.write(flood)
                self.bytes_sent += len(flood)
                await writer.drain()
            await self.release.wait()
            writer.write(chat.end_of_stream().encode())
            writer.close()

        async with await asyncio.start_server(answer, sock=self.listener):
            try:
                yield
            finally:
                self.release.set()

    async def until_stalled(self) -> None:
        before = -1
        while before != self.bytes_sent:
            before = self.bytes_sent
            await asyncio.sleep(1)
