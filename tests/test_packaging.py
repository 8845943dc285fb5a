import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import optixde as ox
from optixde.workbook import command, paths, provenance
from optixde.workbook.jobs.catalog import STUDIES

ROOT = Path(__file__).parent.parent


def test_init_lays_out_every_notebook(tmp_path):
    program = Path(sys.executable).with_name("optixde")
    subprocess.run([program, "init", tmp_path / "a new" / "folder"], check=True)
    notebooks = [f"notebooks/{entry.notebook}.ipynb" for entry in STUDIES.values()]
    for name in ("Snakefile", "data/claims.csv", "profiles/slurm/config.yaml", *notebooks):
        assert (tmp_path / "a new" / "folder" / name).read_bytes() == (ROOT / name).read_bytes()


def test_init_overwrites_nothing_and_says_what_it_kept(folder, capsys):
    (folder / "Snakefile").write_text("mine")
    (folder / "notebooks/00_start_here.ipynb").unlink()
    (folder / "data/claims.csv").unlink()
    (folder / "data/claims.csv").symlink_to(folder / "elsewhere")
    command.main(["init", str(folder)])
    assert (folder / "Snakefile").read_text() == "mine"
    assert not (folder / "elsewhere").exists()
    said = capsys.readouterr().out
    assert "Wrote 1 files" in said
    assert "as they are:\n  Snakefile\n  data/claims.csv\n" in said


def test_init_names_a_folder_that_it_cannot_make(capsys):
    with pytest.raises(SystemExit, match="1"):
        command.main(["init", __file__])
    assert f"cannot be laid out in {__file__}" in capsys.readouterr().err


def test_the_wheel_carries_all_that_init_lays_out():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    packed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert all(target == f"optixde/workbook/kit/{source}" for source, target in packed.items())
    assert all(any(map(name.is_relative_to, packed)) for name in command.kit())


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == ox.__version__


def test_the_commit_is_marked_when_code_has_changed_but_not_for_new_results(tmp_path, monkeypatch):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *identity, *arguments], cwd=tmp_path, text=True)

    monkeypatch.setattr(paths, "PACKAGE", tmp_path / "optixde")
    git("init")
    git("commit", "--allow-empty", "--no-gpg-sign", "-m", "Start")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/scorecard.csv").touch()
    assert provenance.commit() == git("rev-parse", "HEAD")[:12]
    (tmp_path / "Snakefile").touch()
    assert provenance.commit().endswith(", with changes")
