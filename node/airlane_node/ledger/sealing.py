"""Keeping a block's connectors and movements from the members, though the block is in the log.

They are encrypted into it under a key that only the authority has. So they come back with the log,
after a restart or a restore and at every replica.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from airlane.v1.log_pb2 import BLOCK_KIND_TRAFFIC, Block
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import VerificationError

# In `meta` of the authority's database, as 64 hexadecimal digits.
SEALING_KEY = "sealing_key"
# The length is rounded up to this, so that it says little about the route.
_PADDED_BYTES = 4_096


def sealed(block: Block, key: str) -> Block:
    """The block as members may see it."""
    if block.kind == BLOCK_KIND_TRAFFIC or not (block.connector_ends_m or block.movements):
        return block
    whole, public = block.SerializeToString(), Block.FromString(block.SerializeToString())
    for name in ("lanes", "lane_periods", "connector_ends_m", "movements"):
        public.ClearField(name)
    for lane, period in zip(block.lanes, block.lane_periods, strict=True):
        if lane:
            public.lanes.append(lane)
            public.lane_periods.append(period)
    content = len(whole).to_bytes(4) + whole
    content += bytes(-len(content) % _PADDED_BYTES)
    public.sealed = AESSIV(bytes.fromhex(key)).encrypt(content, None)
    return public


def unsealed(block: Block, key: str) -> Block:
    try:
        content = AESSIV(bytes.fromhex(key)).decrypt(block.sealed, None)
    except (InvalidTag, ValueError):
        raise VerificationError(f"block {block.id} is sealed under another key") from None
    return parse(Block, content[4 : 4 + int.from_bytes(content[:4])])
