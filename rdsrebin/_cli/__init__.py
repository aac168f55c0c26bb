"""The command line: parse, call, print. Each command is a module with a function named `command`."""

import os
import sys

_LIBRARY_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_SHORT_COMMAND_S = 1.5


def main() -> None:
    """Run `rdsrebin` as a process of its own."""
    try:
        status = _run()
    except KeyboardInterrupt:
        status = 130
    from contextlib import suppress

    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError, KeyboardInterrupt):
            stream.flush()
    os._exit(status)  # All files are closed; taking the modules apart would only cost time.


def _run() -> int:
    """Imports are made here, where Ctrl-C prints no traceback."""
    import gc
    import signal
    import threading

    for name in _LIBRARY_THREADS:  # Before NumPy loads: the back end runs its own threads.
        os.environ[name] = "1"
    if reconfigure := getattr(
        sys.stdout, "reconfigure", None
    ):  # A name that is not UTF-8 must not fail a finished run.
        reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's kill tidies up like Ctrl-C.
    gc.disable()  # Imports make no garbage, and looking for it would be a few percent of a short command.
    threading.Timer(_SHORT_COMMAND_S, gc.enable).start()
    from rdsrebin._cli.app import run

    return run(sys.argv[1:])
