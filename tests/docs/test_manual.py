"""The manual's examples run, and what it cites exists. CONTRIBUTING.md describes how blocks are marked."""

import glob
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from click.testing import CliRunner
from example_files import write_example_files
from locations import ROOT

from sharpnet.cli import commands

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "checkpoints" / "README.md"])
FENCE = re.compile(r'^(<!-- not run: .+? -->\n)?```(\w*)(?: title="(.+?)")?\n((?s:.*?))^```$', re.MULTILINE)


class Block(NamedTuple):
    not_run: str
    language: str
    file: str
    text: str


def blocks(page):
    return [Block(*groups) for groups in FENCE.findall(page.read_text(encoding="utf-8"))]


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def command_lines(text):
    """Yield each command's words, with unquoted patterns expanded as a shell would."""
    for line in text.replace("\\\n", " ").splitlines():
        words = []
        for word in shlex.split(line, comments=True):
            is_pattern = "*" in word and f"'{word}'" not in line
            words += (sorted(glob.glob(word)) if is_pattern else []) or [word]
        if words:
            yield words


def run_shell(text):
    for program, *arguments in command_lines(text):
        assert program == "sharpnet", f"{program} cannot run here: mark its block as not run"
        outcome = CliRunner().invoke(commands, arguments, catch_exceptions=False)
        assert outcome.exit_code == 0, f"sharpnet {shlex.join(arguments)}\n{outcome.output}"
        if "-o" in arguments and "--dry-run" not in arguments:
            assert Path(arguments[arguments.index("-o") + 1]).exists()


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    write_example_files(folder)
    return folder


@pytest.mark.filterwarnings("ignore::sharpnet.errors.SharpnetWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(each.language in ("sh", "python") and not each.not_run for each in blocks(page))],
    ids=page_name,
)
def test_the_examples_run(page, example_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "work"))
    monkeypatch.setattr(sys, "path", list(sys.path))  # Configs add their own folders.
    namespace = {}
    for block in blocks(page):
        if block.not_run:
            continue
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "sh":
            run_shell(block.text)
        elif block.language == "python":
            exec(compile(block.text, page_name(page), "exec"), namespace)
    for table in Path().rglob("results.csv"):  # Benchmarks and sweeps go on past a method that fails.
        assert "failed" not in table.read_text(encoding="utf-8")


def test_commands_that_are_not_run_still_parse():
    texts = [block.text for page in PAGES for block in blocks(page) if block.not_run]
    lines = [words for text in texts for words in command_lines(text) if words[0] == "sharpnet"]
    assert lines
    for _, name, *arguments in lines:
        commands.commands[name].make_context(name, arguments)


def test_no_block_escapes_by_its_fence():
    for page in PAGES:
        found = blocks(page)
        assert page.read_text(encoding="utf-8").count("```") == 2 * len(found), page
        assert {block.language for block in found} <= {"sh", "python", "text", "json", "yaml", "csv"}, page


def test_the_readme_repeats_rows_of_the_leaderboard():
    rows = re.search(r"^\| Method .*?\n\n", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    results = (ROOT / "docs" / "evidence" / "results.md").read_text(encoding="utf-8")
    assert set(rows[0].splitlines()) <= set(results.splitlines())


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"\]\(([^)#:]+)[)#]", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = [path for path in re.findall(r"`(\w+/[\w/.]*)`", text) if "NAME" not in path]
    assert paths
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "sharpnet" / path).exists()] == []
