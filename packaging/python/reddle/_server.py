"""Starting, steering and stopping one server."""

from __future__ import annotations

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Union
from urllib.parse import quote

BINARY = Path(__file__).with_name("reddle")
_SUPERVISOR = Path(__file__).with_name("supervise.sh")
_PATIENCE_SECONDS = 60

Settings = Mapping[str, Union[str, int, bool, "os.PathLike[str]"]]


class ReddleError(Exception):
    """The server did not start, or refused a command."""


class Server:
    """A server on a free loopback port, with a temporary folder for its files.

    It is ready once it has been made. It ends with `stop`, with its `with` block, or with this process.
    `settings` has the names and values of redis.conf, such as `{"maxmemory": "10mb"}`.
    """

    host = "127.0.0.1"

    def __init__(self, settings: Settings | None = None) -> None:
        given = {name: _text(value) for name, value in (settings or {}).items()}
        # The server would look for a relative path in its own temporary folder.
        if given.get("seed-file"):
            given["seed-file"] = os.path.abspath(given["seed-file"])
        self._password = given.get("requirepass", "")
        folder = Path(tempfile.mkdtemp(prefix="reddle-"))
        port_file = folder / "port"
        defaults = {"port": "auto", "bind": self.host, "save": "", "enable-clock-command": "yes"}
        chosen = {**defaults, **given, "port-file": str(port_file)}
        flags = [word for name, value in chosen.items() for word in (f"--{name}", value)]
        with tempfile.TemporaryFile() as output:
            self._supervisor = subprocess.Popen(
                ["/bin/sh", _SUPERVISOR, folder, BINARY, *flags],
                cwd=folder,
                # The developer's own REDDLE_* settings must not change what a test sees.
                env={name: value for name, value in os.environ.items() if not name.startswith("REDDLE_")},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                # Ctrl-C must reach only the tests, whose clean-up may still need the server.
                start_new_session=True,
            )
            if not self._wait_for(port_file):
                self.stop()
                output.seek(0)
                raise ReddleError(f"reddle did not start:\n{output.read().decode(errors='replace')}")
        self.port = int(port_file.read_text())

    @property
    def url(self) -> str:
        """Such as `redis://127.0.0.1:40123`, with the password if `requirepass` gave one."""
        login = f":{quote(self._password, safe='')}@" if self._password else ""
        return f"redis://{login}{self.host}:{self.port}"

    def advance_clock(self, by: timedelta | float) -> None:
        """Moves the clock forward by a `timedelta`, or by seconds. What was due has expired when this returns."""
        seconds = by.total_seconds() if isinstance(by, timedelta) else by
        self._call("CLOCK", "ADVANCE", str(round(1000 * seconds)))

    def freeze_clock(self) -> None:
        """Stops the clock, so that only `advance_clock` moves it."""
        self._call("CLOCK", "FREEZE")

    def resume_clock(self) -> None:
        """Lets the clock run on from where it stands."""
        self._call("CLOCK", "RESUME")

    def reset_clock(self) -> None:
        """Returns the clock to real time."""
        self._call("CLOCK", "RESET")

    def save_checkpoint(self, name: str) -> None:
        """Keeps a copy of all databases, indexes and functions in the server's memory."""
        self._call("CHECKPOINT", "SAVE", name)

    def restore_checkpoint(self, name: str) -> None:
        """Replaces all the data with a checkpoint's. The checkpoint stays, for the next time."""
        self._call("CHECKPOINT", "RESTORE", name)

    def drop_checkpoint(self, name: str) -> None:
        """Frees a checkpoint, if there is one of that name."""
        self._call("CHECKPOINT", "DROP", name)

    def stop(self) -> None:
        """Ends the server without saving, and removes its folder. A second call does nothing."""
        if self._supervisor.returncode is None:
            # Closing the pipe is not enough, since a process that the tests have forked may hold it open.
            self._supervisor.communicate(b"\n")
        elif self._supervisor.stdin:
            self._supervisor.stdin.close()

    def __enter__(self) -> Server:  # noqa: PYI034 (`Self` needs Python 3.11)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _wait_for(self, port_file: Path) -> bool:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not port_file.exists():
            if self._supervisor.poll() is not None or time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def _call(self, *words: str) -> None:
        """Sends a command whose reply is one line. It gets a new connection, which no test can have spoilt."""
        requests = [("AUTH", self._password), words] if self._password else [words]
        address = (self.host, self.port)
        with socket.create_connection(address, _PATIENCE_SECONDS) as link, link.makefile("rb") as replies:
            for request in requests:
                link.sendall(_encode(request))
                reply = replies.readline().decode(errors="replace").strip()
                if not reply.startswith(("+", ":")):
                    raise ReddleError(reply[1:] or "the server closed the connection")


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return str(value)


def _encode(words: tuple[str, ...]) -> bytes:
    bulks = [b"$%d\r\n%b\r\n" % (len(word), word) for word in map(str.encode, words)]
    return b"*%d\r\n%b" % (len(bulks), b"".join(bulks))
