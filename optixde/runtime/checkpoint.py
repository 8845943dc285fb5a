"""Checkpoints: one .npz file, replaced atomically. docs/checkpoints.md describes the format."""

import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from optixde.errors import ProblemError, instance, shown, warn
from optixde.runtime import fingerprint
from optixde.runtime.program import Program
from optixde.runtime.record import Record, SyncPoint
from optixde.runtime.state import State

FORMAT, VERSION = "optixde checkpoint", 1


class Checkpoint:
    """Made while `program` holds the initial state. Checking and saving overwrite that state."""

    def __init__(
        self, path: Any, seconds: float, program: Program, record: Record, given: Mapping[str, Any]
    ) -> None:
        self.path = Path(instance("checkpoint", path, str | os.PathLike, "a path")).expanduser()
        self._seconds, self._program, self._record = seconds, program, record
        self._dt = program.dt
        basis = program.basis
        settings = {
            "grid": {name: [a.start, a.stop, a.n] for name, a in basis.grid.axes.items()},
            "basis": list(basis.kinds.items()),
            "dtype": "complex" if basis.transform.is_complex else "float",
            "precision": basis.backend.precision,
            "fields": program.flow.fields,
            **given,
        }
        initial = program.read(for_signature=True)
        self._identity = {
            "settings": json.loads(json.dumps(settings)),
            "initial": fingerprint.signature(initial.values()),
            "first_response": fingerprint.response(program, initial, 0.0, self._dt),
        }
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._seconds

    def open(self, start: SyncPoint) -> SyncPoint:
        """Where to go on from. A new file is written at once, so that a bad path costs nothing."""
        if not self.path.exists():
            try:
                self._write(start)
            except OSError as error:
                raise ProblemError(f"checkpoint {self.path} cannot be written: {error}") from error
            return start
        header, point, groups = self._read()
        self._require_same_run(header, point, groups["measured"])
        for i, t in enumerate(groups["times"]["outputs"].tolist()):
            self._record.add_output(t, {name: all_[i] for name, all_ in groups["output"].items()})
        for i, t in enumerate(groups["times"]["samples"].tolist()):
            self._record.add_sample(t, {k: all_[i].item() for k, all_ in groups["sample"].items()})
        return point

    def save(self, point: SyncPoint) -> None:
        try:
            self._write(point)
        except OSError as error:  # a full disk should not end a good run
            warn(f"checkpoint {self.path} could not be updated: {error}", UserWarning)
        self._saved_at = time.monotonic()

    def _write(self, point: SyncPoint) -> None:
        record = self._record
        header = {
            "format": FORMAT,
            "version": VERSION,
            **self._identity,
            "response": fingerprint.response(self._program, point.fields, point.time, self._dt),
            "rest": {"time": point.time, "stop": point.stop, "taken": point.taken},
            "totals": point.totals,
            "pace": dict(point.controller),
        }
        groups: dict[str, Mapping[str, Any]] = {
            "state": point.fields,
            "output": {name: values[: point.outputs] for name, values in record.fields.items()},
            "sample": record.series(),
            "times": {"outputs": record.times, "samples": record.sample_times},
            "measured": record.measure(point.time, point.fields, point.totals),
        }
        arrays = {f"{group}/{k}": v for group, items in groups.items() for k, v in items.items()}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f"{self.path.name}.{os.getpid()}.draft")
        try:
            with draft.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _read(self) -> tuple[dict[str, Any], SyncPoint, dict[str, dict[str, np.ndarray]]]:
        groups: dict[str, dict[str, np.ndarray]] = {
            group: {} for group in ("state", "output", "sample", "times", "measured")
        }
        try:
            with zipfile.ZipFile(self.path) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"{member} fails its checksum")
            with np.load(self.path, allow_pickle=False) as stored:
                header = json.loads(stored["header"].item())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {shown(header['format'])}")
                if header["version"] != VERSION:
                    raise ProblemError(
                        f"checkpoint {self.path} has format version {header['version']}, but this "
                        f"release reads version {VERSION}. Upgrade to open it."
                    )
                for key in set(stored.files) - {"header"}:
                    group, _, name = key.partition("/")
                    groups[group][name] = stored[key]
            counts: dict[str, Any] = {
                kind: len(groups["times"][kind]) for kind in ("outputs", "samples")
            }
            fields = {name: groups["state"][name] for name in header["settings"]["fields"]}
            if set(groups["output"]) != set(fields) or (
                counts["samples"]
                and (not groups["sample"] or {*groups["measured"]} - {*groups["sample"]})
            ):
                raise ValueError("some of its arrays are missing")
            state = State(self._program.basis.backend.vectors, fields)
            point = SyncPoint(**header["rest"], fields=state, totals=header["totals"], **counts)
            point = point._replace(controller=header.get("pace", {}))
        except ProblemError:
            raise
        except Exception as error:  # damage can surface as nearly any error of zipfile or NumPy
            raise ProblemError(
                f"checkpoint {self.path} is damaged, or is not a checkpoint ({error}). "
                "It was left as it is. Delete it to start again, or give another path."
            ) from error
        return header, point, groups

    def _require_same_run(
        self, header: Mapping[str, Any], point: SyncPoint, measured: Mapping[str, Any]
    ) -> None:
        if difference := self._difference(header, point, measured):
            raise ProblemError(
                f"checkpoint {self.path} belongs to another run: {difference}. "
                "It was left as it is. Delete it to start again, or give another path."
            )

    def _difference(
        self, header: Mapping[str, Any], point: SyncPoint, measured: Mapping[str, Any]
    ) -> str:
        program, precision = self._program, self._program.basis.backend.precision
        for name, there in ({"tol": None} | header["settings"]).items():
            if (here := self._identity["settings"].get(name)) != there:
                return f"{name} was {shown(there)}, and is now {shown(here)}"
        if not fingerprint.agree(header["initial"], self._identity["initial"], precision):
            return "the initial state differs"
        response = fingerprint.response(program, point.fields, point.time, self._dt)
        responses = {"first_response": self._identity["first_response"], "response": response}
        if not all(
            fingerprint.agree(header[name], here, precision, program.flow.iteration_tolerance)
            for name, here in responses.items()
        ):
            return "the equation differs, in its parameters, source, boundary data or scheme"
        current = self._record.measure(point.time, point.fields, point.totals)
        if not fingerprint.same_measurements(measured, current, precision):
            return "the diagnostics differ"
        return ""


def stored_settings(path: Any) -> dict[str, Any]:
    """Those of the run in a file. Empty if there is no such file, or it is damaged."""
    try:
        with np.load(Path(path).expanduser(), allow_pickle=False) as stored:
            return dict(json.loads(stored["header"].item())["settings"])
    except Exception:  # opening it for a run reports the cause
        return {}
