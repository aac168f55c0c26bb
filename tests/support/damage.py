"""Seeded damage to input files. RDSREBIN_FUZZ_ROUNDS=50 makes a longer search of it."""

import os
import re
import resource
import signal
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from rdsrebin import InputError

ROUNDS = int(os.environ.get("RDSREBIN_FUZZ_ROUNDS", 1))
MOST_CPU_SECONDS, MOST_BYTES = 20, 400e6
"""Far above what these small files need: they catch an endless loop, or an array sized by a damaged count."""
_EXTREMES = (b"0", b"-1", b"4294967297", b"99999999999999999999", b"1e308", b"nan", b"0.5", b"", b"x")


def damaged(content, rng):
    """Forms of a file that is cut, overwritten, shifted or lengthened, and of a text with an extreme number."""
    for round_ in range(ROUNDS):
        yield content[: (9, 130, len(content) - 1)[round_ % 3]]
        yield content[: rng.integers(1, len(content) + 1)]
        for reach, count in ((len(content), 12), (min(len(content), 400), 2)):
            noisy = np.frombuffer(content, np.uint8).copy()
            noisy[rng.integers(0, reach, count)] = rng.integers(0, 256, count)
            yield noisy.tobytes()
        at = rng.integers(len(content))
        yield content[:at] + rng.choice([b"\x01", b"\xff"]) * 8 + content[at + 8 :]
        yield content[:at] + content[at + 1 :] + bytes(rng.integers(0, 2) * 64)
        if b"\0" not in content and (numbers := list(re.finditer(rb"\d[\d.]*", content[:2000]))):
            for number in (numbers[k] for k in rng.integers(len(numbers), size=2)):
                yield content[: number.start()] + rng.choice(_EXTREMES) + content[number.end() :]


def _peak_bytes(reset=False):
    """The most that this process has held, since a reset where Linux allows one."""
    if reset:
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
    with suppress(OSError, TypeError):
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextmanager
def _capped():
    def stop(*_):
        raise SystemExit(f"still running after {MOST_CPU_SECONDS} s")  # readers turn any Exception into a refusal

    previous, before = signal.signal(signal.SIGVTALRM, stop), _peak_bytes(reset=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_CPU_SECONDS)
    try:
        yield
        assert _peak_bytes() - before < MOST_BYTES
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def assert_survives_damage(path, read):
    """Whatever befalls the file, `read` returns or refuses in one line that names a file of its folder."""
    content = path.read_bytes()
    for number, form in enumerate([b"", *damaged(content, np.random.default_rng(1))]):
        path.write_bytes(form)
        with _capped():
            try:
                read()
            except InputError as refusal:
                assert str(path.parent) in str(refusal) and "\n" not in str(refusal), (number, str(refusal))
            else:
                assert form, f"{path.name} is read although it is empty"
    path.write_bytes(content)
