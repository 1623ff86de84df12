"""The entry point of the `skyline` program, which the package installs as a script."""

import os
import signal
import sys

from . import _native


def main() -> None:
    """Runs the program in this process, and exits with its status."""
    # Python's handler only records a Ctrl-C, to be raised by bytecode that would not run until the
    # program ends. The default action stops the process at once.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    # Point any closed standard stream at the null device, as a Rust program does at its start.
    # Otherwise the next file opened would take that descriptor, and get the stream's output.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)

    sys.exit(_native.program(["skyline", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
