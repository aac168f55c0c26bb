"""The two failures that users are told about."""

import errno


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the remedy. Exit status 2."""

    __module__ = "rdsrebin"


class RunError(RuntimeError):
    """A failure while running on good input, such as a full disk. Exit status 1."""

    __module__ = "rdsrebin"


def describe(error: BaseException) -> str:
    """One message for any failure: its cause and, where there is one, the remedy."""
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if type(error).__module__.startswith("cupy"):
        if isinstance(error, MemoryError):
            return "the GPU ran out of memory. Use fewer --slices, --angles or --bins, or --device cpu."
        return f"the GPU failed: {error}. Check it with `rdsrebin doctor`, or use --device cpu."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer --slices, --angles or --bins, or ask for more memory."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"{place}no space is left on the disk. Free some, or write elsewhere with --out."
        return f"{place}{error.strerror or error}."
    return (
        f"unexpected {type(error).__name__}: {error}. "
        "This is a fault in rdsrebin; set RDSREBIN_DEBUG=1 to see where it happens."
    )
