"""What a measurement was made on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path


def describe(*packages: str) -> str:
    """Name the processor, Python, the numerical packages and any others given."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = (
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas", *packages)
    )
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )
