"""What every group of methods stands on."""

from refgrid.store.server.connection import Server


class Methods:
    def __init__(self, server: Server) -> None:
        self._server = server
