"""`python serve.py SCRIPT DISTRIBUTION`: time a script's problems, one JSON line at a time."""

from __future__ import annotations

import functools
import json
import os
import runpy
import sys
import time
from importlib.metadata import version
from typing import Any


def serve(script: str, distribution: str) -> None:
    # Before any import that counts the cores to size a pool of threads.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # Solvers print, so the replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)

    import numpy as np

    problems = runpy.run_path(script)["PROBLEMS"]

    @functools.lru_cache(maxsize=12)
    def prepared(request: str) -> Any:
        problem, arguments = json.loads(request)
        if "start" in arguments:
            arguments["start"] = np.load(arguments["start"])
        return problems[problem](**arguments)

    print(json.dumps({"version": version(distribution)}), file=replies)
    for line in sys.stdin:
        request = json.loads(line)
        asked = time.perf_counter()
        call = prepared(json.dumps([request["problem"], request["arguments"]]))
        ready = time.perf_counter()
        answer = call()
        done = time.perf_counter()
        if request["answer"]:
            np.save(request["answer"], answer)
        print(json.dumps({"preparation": ready - asked, "seconds": done - ready}), file=replies)


if __name__ == "__main__":
    serve(*sys.argv[1:])
