"""The code and the machine that a result came from."""

from __future__ import annotations

import json
import platform
import subprocess
import sys
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, distribution, version
from pathlib import Path
from typing import Any

import psutil

from optixde.backends import make_backend
from optixde.workbook import paths

_PACKAGES = ("optixde-workbook", "numpy", "scipy", "rocket-fft", "numba", "snakemake")
_RESULTS = (":!figures", ":!data")  # a run rewrites these, which is no change to the code


def commit() -> str:
    """Of the checkout that the package lies in, or else the one that pip took it from."""
    checkout = paths.PACKAGE.parent

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(checkout), *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()

    try:
        if (checkout / ".git").exists():
            changes = git("status", "--porcelain", "--", ".", *_RESULTS)
            return git("rev-parse", "--short=12", "HEAD") + (", with changes" if changes else "")
        origin = json.loads(distribution("optixde-workbook").read_text("direct_url.json") or "{}")
        return origin["vcs_info"]["commit_id"][:12]
    except (OSError, subprocess.CalledProcessError, KeyError):
        return "unknown"


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def stamp() -> dict[str, str]:
    """For each notebook, since a rerun or a cluster may mix commits and machines."""
    now = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    return {"commit": commit(), "cpu": processor(), "finished": now}


def environment(gpu: str) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "Commit": commit(),
        "Operating system": f"{platform.system()} {platform.machine()}",
        "CPU": processor(),
        "Logical CPUs": psutil.cpu_count(),
        "System memory": f"{psutil.virtual_memory().total / 2**30:.1f} GiB",
        "GPU": gpu,
        "CPU transform library": make_backend().name,
        "Arithmetic precision": "IEEE 754 double, unless a study says otherwise",
        "Python": sys.version.split()[0],
    }
    for package in _PACKAGES:
        try:
            settings[package] = version(package)
        except PackageNotFoundError:
            settings[package] = "not installed"
    return settings
