"""The `reddle` command, which hands its process over to the binary in this package."""

import os
import signal
import sys
from typing import NoReturn

from reddle import BINARY


def main() -> NoReturn:
    # Python ignores these signals, and the binary would inherit that.
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored, signal.SIG_DFL)
    os.execv(BINARY, [str(BINARY), *sys.argv[1:]])


if __name__ == "__main__":
    main()
