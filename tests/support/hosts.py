"""Network namespaces, joined by a switch in the test that delays, loses and blocks IP packets.

Each has a TUN device and no other way out, so nothing here touches the machine's own network.
"""

import asyncio
import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import pytest

# From linux/if_tun.h.
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class Switch:
    def __init__(self, rng, delay_s, loss):
        self._rng, self._delay_s, self._loss = rng, delay_s, loss
        self._devices, self._pids = {}, {}
        self.cut, self.packets = set(), Counter()
        self.loop = asyncio.new_event_loop()

    def inside(self, address):
        """What to put before a command to run it on that host."""
        return ["nsenter", "--target", str(self._pids[address]), "--net"]

    def plug(self, address, stack):
        ours, theirs = map(stack.enter_context, socket.socketpair())
        holder = stack.enter_context(
            subprocess.Popen(
                ["unshare", "--net", sys.executable, "-P", __file__, address],
                stdin=theirs,
                stderr=subprocess.DEVNULL,
            )
        )
        theirs.close()
        stack.callback(ours.close)  # which ends the holder
        if not (devices := socket.recv_fds(ours, 1, 1)[1]):
            pytest.skip("this user cannot make a network namespace with a TUN device")
        stack.callback(os.close, devices[0])
        self._devices[address], self._pids[address] = devices[0], holder.pid
        self.loop.add_reader(devices[0], self._forward, address)

    def _forward(self, source):
        packet = os.read(self._devices[source], 65_536)
        target = socket.inet_ntoa(packet[16:20])
        if packet[0] >> 4 != 4 or target not in self._devices:
            return
        if frozenset([source, target]) in self.cut:
            self.packets["blocked"] += 1
        elif self._rng.random() < self._loss:
            self.packets["lost"] += 1
        else:
            self.loop.call_later(self._delay_s, self._deliver, target, packet)

    def _deliver(self, target, packet):
        with suppress(OSError):
            os.write(self._devices[target], packet)


@contextmanager
def hosts(addresses, rng, delay_s, loss):
    if not all(map(shutil.which, ["unshare", "nsenter", "ip"])):
        pytest.skip("network namespaces need unshare, nsenter and ip")
    switch = Switch(rng, delay_s, loss)
    with ExitStack() as stack:
        stack.callback(switch.loop.close)
        for address in addresses:
            switch.plug(address, stack)
        thread = threading.Thread(target=switch.loop.run_forever)
        thread.start()
        stack.callback(thread.join)
        stack.callback(switch.loop.call_soon_threadsafe, switch.loop.stop)
        yield switch


def _hold(address):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"wire", IFF_TUN | IFF_NO_PI))
    for words in ("link set lo up", f"address add {address}/24 dev wire", "link set wire up"):
        subprocess.run(["ip", *words.split()], check=True)
    parent = socket.socket(fileno=0)
    socket.send_fds(parent, [b"."], [device])
    parent.recv(1)


if __name__ == "__main__":
    _hold(sys.argv[1])
