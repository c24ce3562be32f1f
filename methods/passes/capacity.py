"""How much memory this process may use: the machine's, a container's share, and what `ulimit` allows."""

import contextlib
import math
import mmap
import os
from pathlib import Path, PurePosixPath

_CONTROLLERS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
"""The folder and the file of the limit, for versions 2 and 1 of Linux's control groups."""
_FIELDS = {"RLIMIT_AS": 0, "RLIMIT_DATA": 5}
"""The field of /proc/self/statm that counts against each resource limit."""


def physical() -> int:
    """Returns the machine's memory in bytes, or a guess where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 20 * 2**30


def imposed(less_used: bool = True) -> float:
    """Returns the least limit that is set on this process, in bytes, or infinity if there is none.

    JAX's threads reserve gigabytes of addresses, so what is in use is deducted from a resource limit.
    """
    limits, used = [math.inf, *_of_control_groups()], _read("/proc/self/statm").split() if less_used else []
    with contextlib.suppress(ImportError):  # Windows has no resource limits.
        import resource

        for name, field in _FIELDS.items():
            if (limit := resource.getrlimit(getattr(resource, name))[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - (int(used[field]) * mmap.PAGESIZE if used else 0), 0))
    return min(limits)


def _of_control_groups() -> list[int]:
    """A group's parents limit it too, and a container sees its own group as the root."""
    entries = [line.split(":", 2)[1:] for line in _read("/proc/self/cgroup").splitlines()]
    groups = {name: group for names, group in entries for name in names.split(",")}
    texts = []
    for controller, (folder, file) in _CONTROLLERS.items():
        group = PurePosixPath(groups.get(controller, "/").lstrip("/"))
        texts += [_read(Path("/sys/fs/cgroup", folder, level, file)) for level in (group, *group.parents)]
    return [int(text) for text in texts if text.isdigit()]


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""
