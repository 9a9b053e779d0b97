"""The hardware and software that a run was measured on."""

import os
import platform
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile

import psutil

from sor_hub.build import is_compiled


def describe_machine() -> dict[str, str]:
    return {
        "processor": _processor(),
        "cores": str(_usable_cores()),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": f"{platform.system()} {platform.release()}",
        "python": platform.python_version(),
        "sor-hub": version("sor-hub"),
        "load at start": f"{os.getloadavg()[0]:.1f}",
        "order path": "compiled" if is_compiled() else "pure Python",
    }


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def _usable_cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def disk_sync_ms() -> float:
    """The median time to overwrite a page and sync it, where the benchmark keeps its databases."""
    times_s = []
    with TemporaryFile(buffering=0) as file:
        for _ in range(101):
            began_s = time.perf_counter()
            os.pwrite(file.fileno(), bytes(8192), 0)
            os.fdatasync(file.fileno())
            times_s.append(time.perf_counter() - began_s)
    return median(times_s) * 1000
