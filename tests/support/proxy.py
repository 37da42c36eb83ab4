"""A loopback TCP proxy that loses and delays a server's replies."""

import asyncio
from collections import Counter
from contextlib import suppress

from airlane_core.rpc.tasks import cancel_all
from airlane_node.transport.settings import split_address

DROP_CHANCE, DELAY_CHANCE, MAX_DELAY_S = 0.01, 0.03, 0.4


class Proxy:
    """Requests always get through. With an `rng`, replies may not."""

    def __init__(self, server, rng=None, bytes_per_s=None):
        self.server, self.rng, self._bytes_per_s = server, rng, bytes_per_s
        self.faults = Counter()
        # While set, it keeps its connections open and passes nothing on, either way.
        self.is_hung = False
        self._connections = set()

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._listener.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *exception):
        self._listener.close()
        await cancel_all(self._connections)

    def _accept(self, reader, writer):
        task = asyncio.create_task(self._relay(reader, writer))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _relay(self, reader, writer):
        writers, pipes, process = [writer], [], self.server.process
        try:
            # A dead server's port may be anyone's by now.
            if self.server.address and process and process.returncode is None:
                with suppress(OSError):
                    replies, requests = await asyncio.open_connection(
                        *split_address(self.server.address)
                    )
                    writers.append(requests)
                    pipes.append(asyncio.create_task(self._pipe(reader, requests, False)))
                    pipes.append(asyncio.create_task(self._pipe(replies, writer, True)))
                    await asyncio.wait(pipes, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in writers:
                each.transport.abort()
            await cancel_all(pipes)

    async def _pipe(self, reader, writer, is_reply):
        with suppress(OSError):
            while data := await reader.read(65_536):
                if self.is_hung:
                    continue
                luck = self.rng.random() if is_reply and self.rng else 1
                if luck < DROP_CHANCE:
                    self.faults["dropped"] += 1
                    return
                if luck < DROP_CHANCE + DELAY_CHANCE:
                    self.faults["delayed"] += 1
                    await asyncio.sleep(self.rng.uniform(0, MAX_DELAY_S))
                if self._bytes_per_s:
                    await asyncio.sleep(len(data) / self._bytes_per_s)
                writer.write(data)
                await writer.drain()
