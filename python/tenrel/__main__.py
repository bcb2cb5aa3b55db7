"""The `tenrel` command."""

import signal
import sys

from tenrel._native import run_command


def main() -> None:
    # The shell listens for Ctrl-C itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(run_command(["tenrel", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
