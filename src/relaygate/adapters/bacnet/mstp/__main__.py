import asyncio
import gc

from relaygate.adapters.bacnet import parts
from relaygate.adapters.bacnet.mstp.port import Port
from relaygate.adapters.bacnet.parent import Parent, run_child


async def main(parent: Parent) -> None:
    _, descriptor, settings = await parent.receive()
    gc.freeze()  # Keeps a collection far shorter than the 15 ms in which a token must be used.
    await asyncio.gather(Port(parent, descriptor, settings).run(), parent.receive())


if __name__ == "__main__":
    run_child(parts.MSTP, main)
