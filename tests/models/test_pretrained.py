"""Tiny Chronos models with random weights, of every family, so that nothing is downloaded."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from lagwise import Forecaster, LagwiseError
from lagwise.models import chronos as runner
from lagwise.models.chronos import Weights
from planted import hourly, many_series

DECILES = [n / 10 for n in range(1, 10)]
SIZES = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
PATCHES = {"context_length": 48, "input_patch_size": 8, "input_patch_stride": 8}
FAMILIES = ("chronos-3", "chronos-2", "bolt", "t5")


def build(family):
    import chronos
    from transformers import T5Config, T5ForConditionalGeneration

    settings = PATCHES | {"quantiles": DECILES, "use_reg_token": True}
    if family == "chronos-3":
        config = chronos.Chronos3Config(**SIZES, chronos_config=settings | {"output_patch_size": 8})
        return chronos.Chronos3Model(config)
    if family == "chronos-2":
        config = chronos.chronos2.config.Chronos2CoreConfig(**SIZES)
        config.chronos_config = settings | {"output_patch_size": 8}
        config.chronos_pipeline_class = "Chronos2Pipeline"
        return chronos.Chronos2Model(config)
    config = T5Config(**SIZES, vocab_size=32, decoder_start_token_id=0)
    if family == "bolt":
        config.chronos_config = settings | {"prediction_length": 8}
        config.chronos_pipeline_class = "ChronosBoltPipeline"
        return chronos.chronos_bolt.ChronosBoltModelForForecasting(config)
    config.chronos_config = {
        **{"tokenizer_class": "MeanScaleUniformBins", "model_type": "seq2seq"},
        "tokenizer_kwargs": {"low_limit": -3.0, "high_limit": 3.0},
        **{"context_length": 48, "prediction_length": 8, "n_tokens": 32, "n_special_tokens": 2},
        **{"pad_token_id": 0, "eos_token_id": 1, "use_eos_token": True, "num_samples": 5},
        **{"temperature": 1.0, "top_k": 10, "top_p": 1.0},
    }
    return T5ForConditionalGeneration(config)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    with torch.random.fork_rng():
        for family in FAMILIES:
            torch.manual_seed(0)
            build(family).save_pretrained(root / family)
    return root


def fitted(folder, table, **columns):
    return Forecaster(3, model="ets", pretrained=folder, levels=[80]).fit(table, **columns)


def pretrained(forecaster):
    return next(one for one in forecaster.fitted_.members if one.costly)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_joins_is_saved_and_forecasts_a_series_alike_in_any_company(
    family, folders, tmp_path
):
    table = many_series([30, 40, 24])
    forecaster = fitted(folders / family, table)
    forecast = forecaster.predict()
    assert f"the pretrained {family}" in set(forecaster.leaderboard_["member"])
    forecaster.save(tmp_path / "model")
    runner.load.cache_clear()
    alone = Forecaster.load(tmp_path / "model").predict(table[table["unique_id"] == "s2"])
    pd.testing.assert_frame_equal(alone, forecast[6:].reset_index(drop=True), rtol=1e-4)
    explained = forecaster.explain()
    assert f"pretrained {family}" in set(explained["driver"])
    sums = explained.groupby(["id", "step"])["contribution"].sum()
    np.testing.assert_allclose(sums, forecast["forecast"])


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_its_quantiles_are_the_librarys_and_enter_by_their_share(family, folders):
    from chronos import BaseChronosPipeline

    table = hourly(103)
    forecaster = fitted(
        folders / family, table[:100], target="load", known="temperature", past="wind"
    )
    forecast, weight = forecaster.predict(future=table[100:]), pretrained(forecaster).weight
    assert {"wind", "temperature"} <= set(forecaster.selection_["source"])
    rest = replace(forecaster).adopt(forecaster.fitted_.without_costly(), forecaster.history_)
    rest = rest.predict(future=table[100:])
    past, future = table[52:100].drop(columns="time").astype("f4"), table["temperature"][100:]
    inputs = {
        "target": past["load"].to_numpy().copy(),
        "past_covariates": {name: past[name].to_numpy().copy() for name in ("temperature", "wind")},
        "future_covariates": {"temperature": future.to_numpy("f4")},
    }
    library = BaseChronosPipeline.from_pretrained(folders / family)
    (own,), _ = library.predict_quantiles([inputs], 3, DECILES, cross_learning=False)
    own = np.sort(own[0].numpy())[:, [0, 4, 8]]
    columns = ["lower_80", "forecast", "upper_80"]
    rest, (share, stretch) = (
        rest[columns].to_numpy(),
        np.linspace(*pretrained(forecaster).spread, 3).T[..., None],
    )
    median = (1 - weight) * rest[:, [1]] + weight * own[:, [1]]
    spread = (1 - share) * (rest - rest[:, [1]]) + share * stretch * (own - own[:, [1]])
    assert share.min() > 0
    np.testing.assert_allclose(forecast[columns], median + spread, 1e-4)


def test_it_leaves_the_means_of_sparse_counts_alone(folders):
    counts = np.random.default_rng(0).poisson(0.2, 120)
    forecaster = Forecaster(3, model="ets", pretrained=folders / "bolt", point="mean").fit(counts)
    rest = replace(forecaster).adopt(forecaster.fitted_.without_costly(), forecaster.history_)
    pd.testing.assert_frame_equal(forecaster.predict(), rest.predict())


def test_a_model_that_validates_badly_gets_little_weight_and_is_never_replayed(
    folders, monkeypatch
):
    forecaster = fitted(
        folders / "chronos-2",
        hourly(600).eval("load - 3 * temperature - 2 * wind.shift(2)").dropna(),
    )
    assert pretrained(forecaster).weight < 0.2
    asked, quantiles = [], runner.Chronos.quantiles
    monkeypatch.setattr(
        runner.Chronos, "quantiles", lambda *own: asked.append(len(own[1])) or quantiles(*own)
    )
    forecaster.predict()
    assert asked == [1]


def test_a_model_file_finds_its_folder_and_does_not_name_its_path(folders, tmp_path):
    folder = shutil.copytree(folders / "bolt", tmp_path / "merger" / "weights")
    forecaster = fitted(folder, many_series([30]))
    forecaster.save(path := tmp_path / "model")
    assert b"merger" not in path.read_bytes()
    assert Forecaster.load(path).plan().pretrained == str(folder)
    moved, expected = folder.rename(tmp_path / "moved"), forecaster.predict()
    runner.load.cache_clear()
    with pytest.raises(LagwiseError, match="pretrained="):
        Forecaster.load(path).predict()
    pd.testing.assert_frame_equal(Forecaster.load(path, moved).predict(), expected)
    assert Forecaster.load(path, moved).pretrained == str(moved)
    with pytest.raises(LagwiseError, match="checksum"):
        Forecaster.load(path, folders / "t5").predict()


def test_other_weights_are_refused(folders, tmp_path):
    folder = shutil.copytree(folders / "bolt", tmp_path / "weights")
    fitted(folder, many_series([30])).save(tmp_path / "model")
    content = (folder / "model.safetensors").read_bytes()
    assert content[-400:] not in (tmp_path / "model").read_bytes()
    (folder / "model.safetensors").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    runner.load.cache_clear()
    with pytest.raises(LagwiseError, match="checksum differs"):
        Forecaster.load(tmp_path / "model").predict()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"auto_map": {"AutoConfig": "own.Config"}}, "asks for code"),
        ({"attn_implementation": "someone/kernel"}, "asks for code"),
        ({"transformers_weights": "other.bin"}, "asks for code"),
        (None, "no model.safetensors"),
    ],
)
def test_only_safetensors_are_read_and_no_code(change, cause, folders, tmp_path):
    folder = shutil.copytree(folders / "bolt", tmp_path / "weights")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | (change or {})))
    if change is None:
        (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(LagwiseError, match=cause):
        Weights.of(str(folder))


@pytest.mark.parametrize("given", ["./nowhere", "chronos", True, ""])
def test_what_is_neither_a_folder_nor_a_name_is_refused(given):
    with pytest.raises(LagwiseError, match="amazon/chronos-2"):
        Forecaster(pretrained=given).plan()


def test_a_download_is_announced_first_and_takes_two_files_of_one_commit(
    folders, monkeypatch, caplog
):
    import huggingface_hub

    asked = []

    def download(name, file, revision):
        asked.append((file, revision, "Downloading own/model" in caplog.text))
        return str(folders / "bolt" / file)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
    assert Weights.of("own/model").revision == "bolt"
    assert asked == [("config.json", None, True), ("model.safetensors", "bolt", True)]


def test_its_inputs_count_toward_the_cap(folders):
    forecaster = Forecaster(2, 8, selector="none", model="linear", pretrained=folders / "bolt")
    forecaster.set_params(max_inputs=3).fit(hourly(100), "load")
    assert forecaster.selection_.groupby("step").size().tolist() == [3, 3]
    assert "load over lags 1 to 48" in set(forecaster.selection_["input"])
