"""The program of a process that `workers.py` starts: a signature on each line in, its machine code on a line out."""

import gc
import json
import os
import signal
import sys
import threading
from queue import SimpleQueue
from typing import Any

from rdsrebin._backends.cpu.machine import ANSWER, Signature


def serve() -> None:
    """Compile until the input is closed. A kernel that does not compile ends the process with its traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Whether Ctrl-C ends the work is the parent's choice.
    gc.disable()  # Looking for garbage would take a tenth of the time, and the process is short-lived.
    requests = SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=[requests], daemon=True).start()
    modules: dict[str, Any] = sys.modules
    modules["scipy"] = None  # Numba would import it for linear algebra, which no kernel may call.

    from rdsrebin._backends.cpu.compiler import compile_kernel, translate_only

    translate_only()
    while True:
        kernel, types = json.loads(requests.get())
        sys.stdout.buffer.write(b"\n" + ANSWER + compile_kernel(Signature(kernel, types)).hex().encode() + b"\n")
        sys.stdout.buffer.flush()


def _listen(requests: "SimpleQueue[bytes]") -> None:
    """The input closes however the parent ends, and then a compilation under way is of no use."""
    for line in os.fdopen(0, "rb", buffering=0):
        requests.put(line)
    os._exit(0)
