"""Compiles kernels in other processes, several at a time.

Numba compiles under one lock, and takes its settings from the environment and the working folder. A process of its own
has its own lock, starts with none of those settings, and leaves alone any Numba that the calling program uses.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from rdsrebin._backends.cpu.machine import ANSWER, Signature
from rdsrebin._errors import RunError

Compile: TypeAlias = Callable[[Signature], bytes]

_MOST_WORKERS = 8
"""Each takes about 250 MB, and a run has few long compilations."""
_IDLE_S = 4.0
"""A process ends when it has had no work for this long."""
_PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import rdsrebin
sys.path[:] = sys.argv[2:]
from rdsrebin._backends.cpu.worker import serve
serve()
"""


class Workers:
    """A queue of kernels, and up to `size` threads that work it off, each with a process to compile in."""

    def __init__(self, obtain: Callable[[Signature, Compile], None]) -> None:
        """`obtain` is run for each kernel, with the means to compile it."""
        self.size, self._obtain = 1, obtain
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def request(self, signature: Signature, urgent: bool = False) -> "Future[None]":
        """Queue a kernel, unless it is under way. An urgent one goes first."""
        with self._changed:
            if signature not in self._unfinished:
                self._unfinished[signature] = Future()
                self._queue.append(signature)
            if urgent and signature in self._queue:
                self._queue.remove(signature)
                self._queue.insert(0, signature)
            if len(self._processes) < min(len(self._unfinished), self.size, _MOST_WORKERS):
                self._processes.add(process := _Process())
                threading.Thread(target=self._work, args=[process], daemon=True).start()
            self._changed.notify()
            return self._unfinished[signature]

    def interrupt(self) -> None:
        """Drop all work. Whoever waits for it gets a `KeyboardInterrupt`."""
        with self._changed:
            for future in self._unfinished.values():
                future.set_exception(KeyboardInterrupt())
            for process in self._processes:
                process.kill()
            self._unfinished.clear()
            self._queue.clear()
            self._processes.clear()
            self._changed.notify_all()

    def _reset(self) -> None:
        """A forked child has none of the threads, so it starts afresh."""
        self._changed = threading.Condition()
        self._processes: set[_Process] = set()
        self._queue: list[Signature] = []
        self._unfinished: dict[Signature, Future[None]] = {}

    def _work(self, process: "_Process") -> None:
        while signature := self._next(process):
            failure = None
            try:
                self._obtain(signature, process.compile)
            except Exception as error:
                failure = error
            with self._changed:
                if process in self._processes:
                    future = self._unfinished.pop(signature)
                    future.set_exception(failure) if failure else future.set_result(None)
        process.close()

    def _next(self, process: "_Process") -> Signature | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or process not in self._processes, _IDLE_S)
            if self._queue and process in self._processes and len(self._processes) <= self.size:
                return self._queue.pop(0)
            self._processes.discard(process)
            self._changed.notify()
            return None


class _Process:
    """Runs `worker.serve`, from the first kernel on."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._killed = False

    def compile(self, signature: Signature) -> bytes:
        child = self._child = self._child or _start()
        assert child.stdin and child.stdout
        if self._killed:
            child.kill()
        with suppress(OSError):  # What it said before it ended is the better message.
            os.write(child.stdin.fileno(), json.dumps(signature).encode() + b"\n")
        said = b""
        for line in child.stdout:
            if line.startswith(ANSWER) and line.endswith(b"\n"):
                return bytes.fromhex(line.removeprefix(ANSWER).decode())
            said += line
        status = child.wait()
        self.close()
        if status < 0:
            raise RunError(
                f"Signal {-status} ended the process that compiles {signature.kernel}. If memory ran out, "
                "run again with fewer --threads; the kernels that were finished are kept."
            )
        raise RunError(f"The kernel {signature.kernel} does not compile:\n{said.decode(errors='replace').strip()}")

    def kill(self) -> None:
        """For other threads than its own."""
        self._killed = True
        if child := self._child:
            child.kill()

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with child:
                child.kill()


def _start() -> "subprocess.Popen[bytes]":
    folder = Path(__file__).parent  # It holds no .numba_config.yaml.
    paths = folder.parents[2], *(Path(entry).absolute() for entry in sys.path)
    command = [_python(), "-P", "-W", "ignore", *(["-B"] * sys.dont_write_bytecode), "-c", _PROGRAM, *map(str, paths)]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, cwd=folder, env=environment)


def _python() -> str:
    """This interpreter. In a program that embeds Python, `sys.executable` may be that program."""
    if "python" in Path(sys.executable or "").name.lower():
        return sys.executable
    name = "python.exe" if os.name == "nt" else f"bin/python{sys.version_info.major}.{sys.version_info.minor}"
    return str(Path(sys.base_exec_prefix, name))
