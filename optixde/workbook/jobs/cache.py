"""Runs that are computed once, and kept for as long as their arguments and their code hold."""

from __future__ import annotations

import ast
import functools
import hashlib
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from optixde.live.atomic import replacing
from optixde.workbook import paths

_NO_PART_OF_A_RESULT = "optixde.live"  # the package itself names it, for `ox.explore`


def solver_sources() -> list[Path]:
    return sorted(
        path
        for path in paths.PACKAGE.rglob("*.py")
        if path.relative_to(paths.PACKAGE).parts[0] not in ("live", "workbook")
    )


def source_of(name: str) -> Path:
    """The file behind a dotted name, whose last part is a module or something inside one."""
    _, *parts = name.split(".")
    stems = [paths.PACKAGE.joinpath(*parts), paths.PACKAGE.joinpath(*parts[:-1])]
    choices = (file for stem in stems for file in (stem / "__init__.py", stem.with_suffix(".py")))
    return next(file for file in choices if file.is_file())


@functools.cache
def _imports(path: Path) -> frozenset[Path]:
    """The files of this package that a file imports."""
    modules = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    ours = (name for name in modules if name.partition(".")[0] == "optixde")
    return frozenset(source_of(name) for name in ours if not name.startswith(_NO_PART_OF_A_RESULT))


def dependencies(path: Path) -> list[Path]:
    """A file, and all that it imports from this package, directly or not."""
    found, pending = {path}, [path]
    while pending:
        new = _imports(pending.pop()) - found
        found |= new
        pending += new
    return sorted(found)


@dataclass(frozen=True)
class Case:
    function: Callable[..., xr.Dataset]
    arguments: dict[str, Any]

    @property
    def request(self) -> str:
        """All that another process needs to compute this case."""
        return json.dumps([self.function.__name__, self.arguments], sort_keys=True)

    @property
    def name(self) -> str:
        digest = hashlib.sha256(self.request.encode()).hexdigest()[:12]
        return f"{self.function.__name__}-n{self.arguments['n']}-{digest}"

    @property
    def sources(self) -> list[Path]:
        return dependencies(Path(inspect.getfile(self.function)))

    def result(self) -> xr.Dataset:
        path = paths.build() / "cases" / f"{self.name}.nc"
        code = hashlib.sha256(b"".join(source.read_bytes() for source in self.sources)).hexdigest()
        try:
            stored = xr.load_dataset(path, engine="h5netcdf")
        except (OSError, ValueError):  # missing or damaged, so compute it again
            stored = xr.Dataset()
        if stored.attrs.get("code") == code:
            return stored
        # Snakemake deletes a killed job's outputs, so the checkpoint must not be one of them.
        checkpoint = paths.build() / "checkpoints" / f"{self.name}-{code[:12]}.npz"
        is_resumable = "checkpoint" in inspect.signature(self.function).parameters
        extra = {"checkpoint": checkpoint} if is_resumable else {}
        computed = self.function(**self.arguments, **extra)
        computed = computed.assign_attrs(code=code, request=self.request)
        with replacing(path) as draft:
            computed.to_netcdf(draft, engine="h5netcdf")
        # With it go those of older code, and any draft that a kill cut short.
        for finished in checkpoint.parent.glob(f"{self.name}-*.npz*"):
            finished.unlink(missing_ok=True)
        return computed


def cached(function: Callable[..., xr.Dataset]) -> Callable[..., Case]:
    """A function's runs as cases: call it with keyword arguments, and ask for `.result()`."""

    @functools.wraps(function)
    def describe(**arguments: Any) -> Case:
        plain = json.loads(json.dumps(arguments, default=lambda value: value.tolist()))
        return Case(function, plain)

    return describe
