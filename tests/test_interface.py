"""Programs written against a release keep working, and help() is enough to use each name."""

import doctest
import functools
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from interface import exported, parameters

import optixde as ox

RELEASED = json.loads((Path(__file__).parent / "data" / "released_interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_every_call_that_it_took(name):
    value, then = functools.reduce(getattr, name.split("."), ox), RELEASED[name]
    if then is None:
        return  # a property or an exception, which only has to exist
    now = parameters(value)
    positional = [p[:2] for p in then if "POSITIONAL" in p[1]]
    assert [p[:2] for p in now[: len(positional)]] == positional
    for parameter in then:  # one that was required may have gained a default
        assert parameter in [p[: len(parameter)] for p in now]
    for added in (p for p in now if p[0] not in [each[0] for each in then]):
        assert len(added) == 3, f"{added[0]} is new, and has no default"


@pytest.mark.parametrize("name", exported())
def test_an_exported_name_documents_its_arguments_and_has_an_example(name):
    value = exported()[name]
    assert ">>>" in value.__doc__
    if not (inspect.isclass(value) and issubclass(value, BaseException)):
        for argument, *_ in parameters(value):
            assert re.search(rf"^\s*\**{argument}:", value.__doc__, re.MULTILINE), argument


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", exported())
def test_the_examples_of_an_exported_name_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for examples in doctest.DocTestFinder().find(exported()[name], globs={"np": np, "ox": ox}):
        runner.run(examples, out=report.append)
    assert runner.tries
    assert not runner.failures, "".join(report)
