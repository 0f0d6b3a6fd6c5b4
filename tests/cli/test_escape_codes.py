"""No text from a user's file may reach a terminal as a command to it."""

import logging
import re
import sys

import pandas as pd

from lagwise import LagwiseError
from lagwise.app.cli.main import main
from lagwise.core.errors import warn
from lagwise.core.progress import Activity
from planted import hourly

CODE, SPELLED = "\x1b[2J\x9b\u202e", r"\x1b[2J\x9b\u202e"


def test_errors_warnings_and_progress_spell_codes_out(caplog):
    text, expected = f"zł {CODE}\r\nnext", f"zł {SPELLED}\\r\nnext"
    with caplog.at_level(logging.WARNING):
        warn([text])
    assert [str(LagwiseError(text)), str(Activity(stage=text)), *caplog.messages] == [expected] * 3


def test_the_commands_spell_out_codes_in_names_ids_and_categories(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = hourly(120).rename(columns={"load": f"load{CODE}"})
    table["sky"] = [f"sun{CODE}" if warm else "rain" for warm in table["temperature"] > 0]
    table.loc[118:, f"load{CODE}"] = None
    pd.concat(table.assign(shop=f"{n}{CODE}") for n in "ab").to_parquet("shops.parquet")
    options = ["data.path=shops.parquet", f"data.target=load{CODE}", "data.id=shop"]
    options += ["data.known=sky", "horizon=2", "lags=3", "model=linear", "details=true"]
    assert main(["train", *options, "hydra.run.dir=run"]) == 0
    trained = "".join(capsys.readouterr())
    assert f"Forecast of load{SPELLED}" in trained

    assert main(["forecast", "run=run"]) == 0
    assert f"a{CODE}," in capsys.readouterr().out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(["forecast", "run=run", "data.path=shops.parquet"]) == 0
    forecast = "".join(capsys.readouterr())
    assert f"a{SPELLED}," in forecast
    assert not re.search("[\x1b\x9b\u202e]", trained + forecast)
