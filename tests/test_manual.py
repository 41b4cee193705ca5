"""The manual and the examples run as they are written."""

import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mdpcbm as cbm
from mdpcbm.cli import flags
from mdpcbm.cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```", re.M | re.S)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_commands(block):
    """Each ``mdpcbm`` line whose files all exist; the others stand for users' own."""
    printed = ""
    for line in block.replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|/bin/)mdpcbm (.*)", line):
            words = shlex.split(found[1], comments=True)
            if (
                "--scheduler" not in words
                and Path(words[1]).exists()
                and (words[0] != "advise" or Path(words[2]).exists())
            ):
                done = CliRunner().invoke(app, words, catch_exceptions=False)
                assert done.exit_code == 0, f"{line}\n{done.stderr}"
                printed += done.stdout
    return printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints_what_it_shows(page, checkout, capsys):
    names, printed = {"__name__": "__main__"}, ""
    text = page.read_text(encoding="utf-8")
    for language, remark, block in BLOCK.findall(text):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_commands(block) or printed
        elif language == "toml" and remark.strip():
            Path(remark.strip()).write_text(block, encoding="utf-8")
        elif language == "text" and remark.strip() == "output":
            for line in set(block.splitlines()) - {"..."}:
                assert line in printed
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs(script, checkout, capsys):
    runpy.run_path(str(checkout / "examples" / script.name), run_name="__main__")
    assert capsys.readouterr().out
    assert all(os.path.getsize(picture) for picture in checkout.glob("*.png"))


def test_the_example_of_a_new_process_is_short_and_uses_public_names():
    source = (ROOT / "examples/shocks.py").read_text()
    assert len(source.splitlines()) < 60
    assert not re.search(r"mdpcbm\.|\._|def _", source)


def test_every_public_name_and_flag_is_in_the_manual():
    api, commands = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "command-line.md"))
    assert [name for name in cbm.__all__ if f"`{name}" not in api or getattr(cbm, name) is None] == []
    own = [flag for groups in (flags.PROBLEM, flags.FITTING) for group in groups.values() for flag in group]
    assert [flag.parameter for flag in own if f"--{flag.parameter.replace('_', '-')}" not in commands] == []
