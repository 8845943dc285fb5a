"""Each contestant as a long-lived process, on one thread and one core, with a warm heap."""

from __future__ import annotations

import hashlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optixde.workbook.peers.peer_list import OURS, RUNNERS, Contestant

_POOLS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_CONDITIONS = {
    **{f"{pool}_NUM_THREADS": "1" for pool in _POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
    "MALLOC_MMAP_THRESHOLD_": str(2**32),
    "MPLBACKEND": "agg",
}
_LOG_LINES_SHOWN = 12


class RaceError(RuntimeError):
    """A contestant stopped, or gave a wrong answer."""


class Task(NamedTuple):
    """A problem in a runner's `PROBLEMS`, and the arguments that prepare it."""

    problem: str
    arguments: Mapping[str, Any]


class Runner:
    def __init__(self, contestant: Contestant, folder: Path, **variables: str) -> None:
        self.contestant, self._folder, self._log = contestant, folder, folder / "log.txt"
        # -I hides PYTHONPATH, by which the authors' `optixde` could turn out to be ours.
        isolation = "-P" if contestant.name == OURS else "-I"
        script = [RUNNERS / "serve.py", contestant.script]
        with self._log.open("w") as log:
            try:
                self._process = subprocess.Popen(
                    [contestant.python, isolation, *script, contestant.distribution],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    text=True,
                    cwd=folder,
                    env=os.environ | _CONDITIONS | variables,
                )
            except OSError as error:
                raise RaceError(f"{contestant.name} could not start: {error}") from None

    def greet(self) -> None:
        """Wait until its imports are done, so that they disturb nobody's time."""
        self.version: str = self._reply("as it started")["version"]

    def seconds(self, task: Task) -> float:
        return self._ask(task)["seconds"]

    def seconds_with_preparation(self, task: Task) -> float:
        return sum(self._ask(task).values())

    def answer(self, task: Task) -> tuple[np.ndarray, float]:
        """The result, and the seconds that it took."""
        path = self._folder / "answer.npy"
        seconds = self._ask(task, str(path))["seconds"]
        result = np.load(path)
        if result.dtype != np.float64:
            raise RaceError(f"{self.contestant.name} answered in {result.dtype}, not float64.")
        return result, seconds

    def stop(self) -> None:
        self._process.kill()
        with suppress(OSError):  # a request may be left in the pipe of one that had died
            self._process.communicate()

    def _ask(self, task: Task, answer: str | None = None) -> dict[str, float]:
        request = json.dumps({**task._asdict(), "answer": answer}, default=self._stored)
        with suppress(OSError):  # the missing reply will say more
            print(request, file=self._process.stdin, flush=True)
        return self._reply(f"during {task.problem}")

    def _stored(self, array: np.ndarray) -> str:
        path = self._folder / f"{hashlib.sha256(array.tobytes()).hexdigest()}.npy"
        if not path.exists():
            np.save(path, array)
        return str(path)

    def _reply(self, when: str) -> dict[str, Any]:
        assert self._process.stdout
        if line := self._process.stdout.readline():
            return json.loads(line)
        status = self._process.wait()
        last = self._log.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]
        headline = f"{self.contestant.name} stopped {when}, with status {status}."
        raise RaceError("\n".join([headline, *last]))


@contextmanager
def started(contestants: Sequence[Contestant], **variables: str) -> Iterator[dict[str, Runner]]:
    with ExitStack() as stack:
        runners = {}
        for contestant in contestants:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            runner = runners[contestant.name] = Runner(contestant, folder, **variables)
            stack.callback(runner.stop)
            runner.greet()
        yield runners


def best_in_turns(turns: Sequence[tuple[Runner, Task]], rounds: int) -> list[float]:
    """Each task's best time. They take turns, so that all meet the same noise."""
    times = [[runner.seconds(task) for runner, task in turns] for _ in range(rounds)]
    return np.min(times, axis=0).tolist()


def compilation(contestant: Contestant, task: Task, warm_seconds: float) -> float:
    """How much longer the first call takes in a new process, with nothing cached on disk."""
    if not contestant.compiles:
        return 0.0
    with tempfile.TemporaryDirectory() as empty, started([contestant], OPTIXDE_CACHE=empty) as new:
        return max(0.0, new[contestant.name].seconds_with_preparation(task) - warm_seconds)


def described(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())
