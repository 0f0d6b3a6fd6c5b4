import re
import shlex
import sys
import types
from pathlib import Path

import pytest

from lagwise.cli.arguments import is_sweep, quote_overrides
from lagwise.cli.config import compose, make_forecaster
from lagwise.cli.main import main
from lagwise.records import RECORD_TYPES
from planted import hourly

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line.replace("python train.py", "lagwise train"), comments=True)
        if words[:1] == ["lagwise"]:
            yield words[1:]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hourly(150)[["time", "load"]].to_csv("load.csv", index=False)
    registered = dict(RECORD_TYPES)
    yield
    RECORD_TYPES.clear()
    RECORD_TYPES.update(registered)


@pytest.mark.filterwarnings(r"ignore:::lightning\.")
@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(blocks(page, "python"))
    ],
)
def test_python_examples_run(code, monkeypatch):
    example = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", example)
    exec(compile(code, "example", "exec"), vars(example))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_have_valid_options(page):
    for name, *arguments in commands(page):
        if not is_sweep(arguments) and not any(word.startswith("-") for word in arguments):
            cfg = compose(name, quote_overrides(arguments))
            assert name == "forecast" or make_forecaster(cfg).plan()


def test_the_readmes_command_for_a_users_file_runs():
    command = next(words for words in commands(PAGES[0]) if "data.path=load.csv" in words)
    assert main([*command, "hydra.run.dir=run"]) == 0
    assert len(Path("run/forecast.csv").read_text().splitlines()) == 25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
