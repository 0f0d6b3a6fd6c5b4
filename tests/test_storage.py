from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lagwise import Forecaster, LagwiseError
from lagwise.app import model_file
from lagwise.core.records import RECORD_TYPES, records_in
from lagwise.data.disturbances import DisturbanceRules
from lagwise.data.panel import Panel
from lagwise.data.schema import Schema
from lagwise.forecasting.conditions import ConditionRules
from lagwise.models import Linear
from lagwise.models.chronos import Weights
from planted import hourly, linear, quick

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(tmp_path):
    linear().fit(hourly(100), "load").save(tmp_path / "model.lagwise")
    return tmp_path / "model.lagwise"


def test_a_reloaded_model_is_whole(tmp_path):
    table = hourly(300)
    forecaster = quick(horizon=range(1, 4), levels=(80,), features=["haar"], pca=0.9)
    forecaster.fit(table[:-3], "load", known="temperature", past="wind").save(tmp_path / "m")
    loaded = Forecaster.load(tmp_path / "m")
    for method, arguments in (("predict", {"future": table[-3:]}), ("sensitivity", {})):
        ours, theirs = (getattr(one, method)(**arguments) for one in (loaded, forecaster))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert loaded.selection_.equals(forecaster.selection_)
    assert (loaded.choices_, loaded.notes_) == (forecaster.choices_, forecaster.notes_)
    assert loaded.optimizer == forecaster.optimizer


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.csv")), ids=lambda path: path.stem)
def test_files_of_released_versions_forecast_as_they_did(path):
    expected = pd.read_csv(path)
    forecaster = Forecaster.load(path.with_suffix(".lagwise"))
    forecast = forecaster.predict().astype({"time": str})
    pd.testing.assert_frame_equal(
        forecast, expected.astype({"time": str}), check_dtype=False, rtol=1e-9
    )
    forecaster.plan()


def test_a_file_of_weekly_sums_takes_the_days_of_a_further_week():
    week = pd.Series(100.0, pd.date_range("2024-07-29", periods=7, name="time"), name="sales")
    (series,) = Forecaster.load(FIXTURES / "version5_weekly.lagwise").update(week).history_.series
    assert series.values("sales")[-1] == 700


def test_a_file_with_a_pretrained_member_opens_without_its_weights():
    forecaster = Forecaster.load(FIXTURES / "version4_pretrained.lagwise")
    (weights,) = records_in(forecaster.fitted_, Weights)
    assert (weights.source, len(weights.revision), len(weights.checksum)) == (
        forecaster.pretrained,
        40,
        64,
    )
    assert "the pretrained amazon/chronos-2" in set(forecaster.leaderboard_["member"])


def test_an_earlier_model_still_sets_aside_members_at_a_level_that_they_never_saw():
    ensemble = (forecaster := Forecaster.load(FIXTURES / "version3_default.lagwise")).fitted_
    panel, target = forecaster.history_, forecaster.schema_.targets[0]
    (series,), channel = panel.series, panel.series[0].channels[target]
    moved = series.channels | {target: replace(channel, values=channel.values + 1e4)}
    far = Panel(panel.schema, [replace(series, channels=moved)])
    usual, new = (ensemble.blend(target, own, own.ends).weights[:, 0] for own in (panel, far))
    np.testing.assert_allclose(usual, [member.weight for member in ensemble.members])
    in_units = ["over the" not in one.description and bool(one.trained) for one in ensemble.members]
    assert any(in_units)
    np.testing.assert_allclose(new[in_units], 0, atol=1e-12)


def test_the_current_version_has_a_committed_file():
    assert (FIXTURES / f"version{model_file.FORMAT_VERSION}_default.lagwise").is_file()


def test_the_committed_files_hold_every_kind_of_record():
    text = b"".join(path.read_bytes() for path in FIXTURES.glob("*.lagwise"))
    assert [tag for tag in RECORD_TYPES if f'["{tag}",'.encode() not in text] == []


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_a_truncated_file_is_refused(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(LagwiseError, match="truncated"):
        Forecaster.load(saved)


def test_a_flipped_bit_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[len(content) // 2] ^= 1
    saved.write_bytes(content)
    with pytest.raises(LagwiseError, match="checksum"):
        Forecaster.load(saved)


def test_an_array_of_another_type_is_noticed(saved):
    saved.write_bytes(saved.read_bytes().replace(b'"dtype":"F64"', b'"dtype":"I64"'))
    with pytest.raises(LagwiseError, match="checksum"):
        Forecaster.load(saved)


def test_other_and_newer_files_are_told_apart(saved, tmp_path, monkeypatch):
    safetensors.numpy.save_file({"a": np.ones(2)}, tmp_path / "other")
    with pytest.raises(LagwiseError, match="not a lagwise model"):
        Forecaster.load(tmp_path / "other")
    with pytest.raises(LagwiseError, match="no model file"):
        Forecaster.load(tmp_path / "absent")
    monkeypatch.setattr(model_file, "FORMAT_VERSION", 0)
    with pytest.raises(LagwiseError, match="Upgrade"):
        Forecaster.load(saved)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["recipe",{', '["recipe",{"later":1,', "recipe field 'later'.*Upgrade"),
        ('["recipe",{', '["later",{', "record 'later'.*import the module"),
        ('{"horizon":', '{"later":1,"horizon":', "setting 'later'.*Upgrade"),
        ('{"fitted":', '{"later":1,"fitted":', "part 'later'.*Upgrade"),
        ('"state":', '"other":', "damaged.*lacks"),
        ('{"fitted":', '{"fitted":null,"other":', "damaged.*lacks"),
    ],
)
def test_a_sound_file_with_other_content_is_refused_by_name(saved, old, new, message, monkeypatch):
    tensors = safetensors.numpy.load_file(saved)
    text = tensors["json"].tobytes().decode().replace(old, new)
    tensors["json"] = np.frombuffer(text.encode(), dtype=np.uint8)
    monkeypatch.setattr(model_file, "to_tensors", lambda content: tensors)
    Forecaster.load(saved).save(saved)
    with pytest.raises(LagwiseError, match=message):
        Forecaster.load(saved)


@given(st.lists(arrays(st.sampled_from(["f8", "i2", "?"]), array_shapes(min_dims=0, min_side=0))))
def test_arrays_come_back_whatever_they_share(distinct):
    content = [*distinct, *(one.T for one in distinct), *(one.ravel()[1:] for one in distinct)]
    tensors = model_file.to_tensors(content)
    loaded = model_file.from_tensors(tensors, {})
    for ours, theirs in zip(loaded, content, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_failed_save_leaves_the_earlier_file_whole(saved):
    @dataclass(frozen=True)
    class Untagged(Linear):
        pass

    before = saved.read_bytes()
    with pytest.raises(LagwiseError, match="cannot be saved"):
        linear(model=Untagged()).fit(hourly(100), "load").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (DisturbanceRules, {"wild_ratio": 1e9, "value_ratio": 1e9}),
        (ConditionRules, {"long_half_life": 2.0}),
        (Schema, {"gap_repeats": 1}),
    ],
)
def test_a_model_forecasts_by_the_thresholds_in_its_file(tmp_path, kind, change):
    days = pd.date_range("2024-01-01", periods=150)
    sales = pd.Series(np.random.default_rng(0).normal(100, 5, 150), days, name="sales")
    fitted = Forecaster(3, model="ets", levels=[80]).fit(sales)
    sales.iloc[-3] = 5000
    with patch.object(kind, "as_saved", lambda record: replace(record, **change)):
        fitted.save(tmp_path / "changed")
    fitted.save(tmp_path / "plain")
    plain, other = (
        Forecaster.load(tmp_path / name).predict(sales) for name in ("plain", "changed")
    )
    pd.testing.assert_frame_equal(plain, fitted.predict(sales))
    assert not np.allclose(plain["upper_80"], other["upper_80"], rtol=1e-9)
