"""The `skyline` program."""

import os
import signal
import sys

from . import _native


def main() -> None:
    # Python would only note a Ctrl-C, for bytecode that does not run until the program ends.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    # As Rust does at its start. A file that took the place of a closed stream would get its output.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)

    sys.exit(_native.program(["skyline", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
