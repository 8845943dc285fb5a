import ast
import graphlib
import subprocess
import sys
from pathlib import Path

from interface import exported

import optixde

PACKAGE = Path(optixde.__file__).parent
LAYERS = [
    "errors",
    "backends",
    "expressions",
    "grids",
    "problem",
    "series",
    "geometry",
    "operators",
    "solvers",
    "schemes",
    "runtime",
    "models",
    "embedded",
    "methods",
    "fluids",
    "api",
    "live",
    "workbook",
]
SOURCES = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def names(path):
    """Everything that a file imports, and every attribute of a plain name that it mentions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield f"{node.value.id}.{node.attr}"


def test_imports_point_up_the_list():
    for path in SOURCES:
        if layer(path) != "workbook":
            used = {
                name.partition(".")[2].split(".")[0]
                for name in names(path)
                if name.startswith("optixde")
            }
            assert used <= set(LAYERS[: LAYERS.index(layer(path)) + 1]), path


def module(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    modules = {module(path): path for path in PACKAGE.rglob("*.py")}
    graph = {
        name: {
            used if used in modules else used.rpartition(".")[0]
            for used in names(path)
            if used.startswith("optixde.")
        }
        for name, path in modules.items()
    }
    assert "optixde.runtime.loop" in graph["optixde"]
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError names the circle


def test_nothing_public_lives_in_the_workbook():
    assert not [name for name, value in exported().items() if "workbook" in value.__module__]


def test_no_folder_is_a_heap():
    for folder in {path.parent for path in SOURCES}:
        assert len(list(folder.glob("*.py"))) <= 20, folder


def test_only_backends_name_a_transform_or_kernel_library():
    libraries = (
        "rocket_fft",
        "array_api",
        "numba",
        "cupy",
        "torch",
        "scipy.fft",
        "numpy.fft",
        "np.fft",
    )
    for path in SOURCES:
        if layer(path) != "backends":
            assert not [name for name in names(path) if name.startswith(libraries)], path


def test_importing_the_solver_loads_no_workbook_tools():
    heavy = ("matplotlib", "IPython", "ipywidgets", "optixde.workbook")
    code = f"import sys, optixde; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
