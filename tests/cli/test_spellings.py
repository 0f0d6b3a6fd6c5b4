import re
import shutil
from collections import defaultdict

import pytest

from lagwise.app.cli import config
from lagwise.app.cli.arguments import quote_overrides
from lagwise.app.cli.config import compose, plain
from lagwise.app.cli.main import COMMANDS, USAGE, main
from lagwise.app.cli.spellings import _defaults, _rank, as_overrides


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").touch()
    return tmp_path


def composed(command, *words):
    return compose(command, quote_overrides(as_overrides(command, words)))


@pytest.mark.parametrize(
    ("words", "overrides"),
    [
        ("train a.csv --target Cups --horizon 30", "data.path=a.csv data.target=Cups horizon=30"),
        (
            "train --cumulative a.csv --no-report",
            "data.path=a.csv data.cumulative=true report=false",
        ),
        (
            "train --dayfirst a.csv --time false",
            "data.path=a.csv data.dayfirst=true data.time=false",
        ),
        ("train --known a --known b --levels 50", "data.known=[a,b] levels=[50]"),
        ("train --horizon=1,10 --missing -200,-9", "horizon=[1,10] data.missing=[-200,-9]"),
        ("train --model knn --max-inputs 3 seed=2", "model=knn max_inputs=3 seed=2"),
        ("train --neurons 4 --recipe-prune false", "model.neurons=4 recipe.prune=false"),
        ("backtest - --refit 2 --members knn", "data.path=- backtest.refit=2 members=[knn]"),
        ("forecast r a.csv --report r.html", "run=r data.path=a.csv report=r.html"),
        ("forecast a.csv --run r --update", "run=r data.path=a.csv update=true"),
    ],
)
def test_a_plain_spelling_gives_the_config_of_its_overrides(words, overrides):
    command, *words = words.split()
    assert composed(command, *words) == compose(command, quote_overrides(overrides.split()))


def test_overrides_and_hydras_flags_stay_as_they_are():
    words = ["+a.b=1", "~model.neurons", "hydra/launcher=joblib", "seed=1,2", "-m", "--cfg", "job"]
    assert as_overrides("train", words) == words
    assert as_overrides("train", ["-m", "--seed", "1,2", "--folder", "f"]) == [
        *("seed=1,2", "hydra.sweep.dir=f", "-m")
    ]


@pytest.mark.parametrize(
    "text", ["a, b (é).csv", "year=2019", "[A] load [kW]", "it's ${x}", "~$1,2"]
)
def test_awkward_text_arrives_as_typed(text, folder):
    (folder / text).touch()
    cfg = composed(
        "train", text, "--target", text, f"--known={text}", "--known", "x", f"--encoding={text}"
    )
    assert [cfg.data.path, cfg.data.target, cfg.data.known[0], cfg.data.encoding] == [text] * 4


def test_a_new_key_has_a_flag(folder, monkeypatch):
    shutil.copytree(config.config_folder(), conf := folder / "conf")
    text = (conf / "forecast.yaml").read_text()
    (conf / "forecast.yaml").write_text(f"{text}  groups: null\nsums:\n  across: null\n")
    monkeypatch.setattr(config, "config_folder", lambda: conf)
    monkeypatch.setattr(config, "default_config", config.default_config.__wrapped__)
    cfg = composed("forecast", "--groups", "[[état],[état,sales region]]", "--sums-across", "MS")
    assert plain(cfg, "data.groups") == [["état"], ["état", "sales region"]]
    assert cfg.sums.across == "MS"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train a.csv target=Cups", "Did you mean data.target?"),
        ("train a.csv --horizn 3", "Did you mean --horizon?"),
        ("train experiment=tikka2008_linear model.restarts=2", "The chosen model has no such"),
        ("train --model knn --restarts 2", "The chosen model has no such"),
        ("train a.csv --target", "--target needs a value"),
        ("train a.csv --known x y", "'y' belongs to no option"),
        ("train absent.csv", "no file 'absent.csv'"),
        ("forecast r --horizon 3", "settled by `lagwise train`"),
        ("forecast r a.csv --report a.csv", "an HTML file"),
        ("forecast r a.csv --save a.csv", "a .lagwise file"),
        ("forecast r a.csv save=", "a .lagwise file"),
    ],
)
def test_a_mistake_is_named(words, message, capsys):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


def test_the_help_fits_the_screen_and_every_flag_in_it_exists():
    assert max(map(len, USAGE.splitlines())) <= 80
    for flag in set(re.findall(r"--[a-z-]+", USAGE)):
        command = "forecast" if re.search(f"{flag} .* forecast: ", USAGE) else "backtest"
        assert as_overrides(command, [flag, "true"])


def test_the_help_has_each_of_the_backtests_own_options(capsys):
    assert main(["backtest", "--help"]) == 0
    shown = capsys.readouterr().out
    assert [key for key in compose("backtest").backtest if f"\n  --{key} " not in shown] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_could_stand_for_two_keys(command):
    ranks = defaultdict(list)
    for key in _defaults(command):
        ranks[key.rpartition(".")[2]].append(_rank(key))
    assert [ending for ending, found in ranks.items() if found.count(min(found)) > 1] == []


def test_totals_that_are_switched_off_in_the_wrong_way_are_refused(capsys):
    assert main(["train", "--no-over"]) == 1
    assert "Totals are over" in capsys.readouterr().err
