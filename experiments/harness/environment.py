"""The versions, hardware and settings that a result was measured with."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax

_PACKAGES = ("odesens", "jax", "jaxlib", "equinox", "numpy", "scipy", "numba", "llvmlite")
# Whole families of variables, so that a new switch is not forgotten. Those that only name folders are not.
_VARIABLES = re.compile(
    r"ODESENS_(?!CACHE|DATA).*|XLA_.*|G?OMP_.*|MALLOC_.*|NUMBA_(?!CACHE).*|EQX_.*|.*_THREADS|NPROC"
    r"|OPENBLAS_CORETYPE|LD_PRELOAD"
)
_JAX_OPTIONS = re.compile(
    r"jax_(disable_|debug_(nans|infs)|cpu_enable_|default_matmul|num_cpu|.*optimization)"
)


def versions() -> dict[str, str]:
    """Python and the packages that the numbers depend on."""
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def hardware() -> dict[str, str]:
    """The machine, without its name or its user's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    found = {
        "processor": _processor(),
        "cores": str(cores),
        "system": f"{platform.system()} {platform.machine()}",
        "device": jax.devices()[0].device_kind,
    }
    with suppress(AttributeError, ValueError, OSError):
        found["memory"] = f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB"
    return found


def settings() -> dict[str, str]:
    """The environment variables and the options of JAX that can change a time."""
    found = {name: value for name, value in os.environ.items() if _VARIABLES.fullmatch(name)}
    found |= {name: str(value) for name, value in jax.config.values.items() if _JAX_OPTIONS.match(name)}
    return dict(sorted(found.items()))


def environment() -> dict[str, dict[str, str]]:
    """The versions and the hardware, ready for JSON."""
    return {"versions": versions(), "hardware": hardware()}


def conditions() -> dict[str, dict[str, str]]:
    """All that a time depends on, beside the work itself."""
    return environment() | {"settings": settings()}


def describe(recorded: dict[str, dict[str, str]]) -> dict[str, str]:
    """The result of `environment` as two lines for a report."""
    return {
        part.capitalize(): ", ".join(f"{name} {value}" for name, value in recorded[part].items())
        for part in ("hardware", "versions")
    }


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
