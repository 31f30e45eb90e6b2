"""One process owns a GPU, and draws the images that its worker processes ask for.

A worker does the host's share of a simulation, which takes far longer than the card's.
"""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.render.renderer import Rendered, Renderer
from iifit.render.rules import Rule
from iifit.targets.system import System

SERVED = "served:"  # begins the name of such a device, which ends with the server's address
BACKLOG = 256  # connections that may wait to be accepted


class ServedRenderer(Renderer):
    """Sends its rows to the server at an address, and waits for their images."""

    def __init__(
        self, system: System, exposures: Sequence[tuple[float, NDArray]], rule: Rule, address: str
    ) -> None:
        super().__init__(system, exposures, rule)
        self.exposures = exposures
        self.address = address

    def for_exposures(self, exposures: Sequence[tuple[float, NDArray]]) -> Renderer:
        return ServedRenderer(self.system, exposures, self.rule, self.address)

    @cached_property
    def _launcher(self) -> Connection:
        """The connection to this renderer's copy on the server."""
        connection = Client(self.address)
        connection.send((self.system, self.exposures, self.rule))
        connection.send({"setup": self.setup, "reference": self.reference})
        return connection

    def draw(self, rows: NDArray, strict: bool = True) -> Rendered:
        self._launcher.send((rows.astype(np.float32), strict))  # the card's precision
        answer = self._launcher.recv()
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextmanager
def serving(make_renderer: Any) -> Iterator[str]:
    """Serve within the block, and give the name of the device for the workers.

    Args:
        make_renderer: makes the server's own renderer from a system, exposures and a rule.
    """
    card = threading.Lock()
    has_ended = threading.Event()

    def answer(connection: Connection) -> None:
        with connection, suppress(EOFError, ConnectionError):  # its worker has finished
            renderer = make_renderer(*connection.recv())
            vars(renderer).update(connection.recv())
            while True:
                rows, strict = connection.recv()
                try:
                    with card:
                        image = renderer.draw(rows, strict)
                except Exception as error:
                    image = error
                connection.send(image)

    def accept(listener: Listener) -> None:
        while not has_ended.is_set():
            threading.Thread(target=answer, args=[listener.accept()], daemon=True).start()

    # Only this user can open the folder, and so send anything to the socket in it.
    with tempfile.TemporaryDirectory() as folder:
        address = str(Path(folder) / "card")
        with Listener(address, backlog=BACKLOG) as listener:
            acceptor = threading.Thread(target=accept, args=[listener], daemon=True)
            acceptor.start()
            try:
                yield SERVED + address
            finally:
                has_ended.set()
                Client(address).close()  # which wakes the acceptor
                acceptor.join()
