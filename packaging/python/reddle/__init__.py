"""A Redis-compatible server to test against. See `Server`, and the pytest fixture `reddle`."""

from reddle._server import BINARY, ReddleError, Server, Settings

__all__ = ["BINARY", "ReddleError", "Server", "Settings"]
