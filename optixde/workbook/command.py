"""The `optixde` command."""

from __future__ import annotations

import argparse
import importlib.util
import shlex
from collections.abc import Sequence
from pathlib import Path

from optixde import __version__
from optixde.workbook import paths

_KIT = ("Snakefile", "data/claims.csv", "notebooks/**/*.ipynb", "profiles/*/*")


def kit() -> dict[Path, Path]:
    """The workbook's files, by their place in its folder. A wheel carries its own copy of them."""
    packed = paths.PACKAGE / "workbook" / "kit"
    source = packed if packed.is_dir() else paths.PACKAGE.parent
    files = {file.relative_to(source): file for part in _KIT for file in sorted(source.glob(part))}
    return {name: file for name, file in files.items() if ".ipynb_checkpoints" not in name.parts}


def lay_out(folder: Path) -> tuple[list[Path], list[Path]]:
    """Copy the files that are missing. Returns those, and the ones there that differ from ours."""
    written, differing = [], []
    for name, source in kit().items():
        target, content = folder / name, source.read_bytes()
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = target.open("xb")
        except FileExistsError:
            if not target.is_file() or target.read_bytes() != content:
                differing.append(name)
            continue
        try:
            with file:
                file.write(content)
        except BaseException:  # half a file would be kept as the user's own the next time
            target.unlink()
            raise
        written.append(name)
    return written, differing


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="optixde", description="The OptiXDE workbook.")
    parser.add_argument("--version", action="version", version=__version__)
    summary = "Lay out the notebooks and the Snakefile in a folder. No file is overwritten."
    commands = parser.add_subparsers(dest="command", required=True)
    init = commands.add_parser("init", help=summary, description=summary)
    init.add_argument("folder", metavar="DIR", type=Path, help="made if it does not exist")
    folder = parser.parse_args(arguments).folder.expanduser()
    try:
        written, differing = lay_out(folder)
    except OSError as error:
        parser.exit(1, f"optixde: the workbook cannot be laid out in {folder}: {error}\n")
    print(f"Wrote {len(written)} files in {folder}.")
    if differing:
        print("These differ from this release's, and were left as they are:")
        print(*(f"  {name}" for name in differing), sep="\n")
    if importlib.util.find_spec("snakemake") is None:
        print("To run the workbook, install this package again with its [workbook] extra.")
    print(f"Next: cd {shlex.quote(str(folder))} && snakemake quick")
