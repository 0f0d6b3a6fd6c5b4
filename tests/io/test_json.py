import json

import pytest

from lagwise import LagwiseError, read_table
from lagwise.data.dataset import build_dataset


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_numbers_take_no_part_in_the_guess_at_a_decimal_mark(saved, decimal):
    rows = [{"price": 1.659, "pumps": "1,2", "mixed": 2.125}, {"price": 1.7, "mixed": "0,5"}]
    rows += [{"price": 1.659, "pumps": "3,4", "mixed": 1e-05}]
    table = read_table(saved(json.dumps(rows)), decimal=decimal)
    assert table["price"].tolist() == [1.659, 1.7, 1.659]
    assert table["mixed"].tolist() == [2.125, 0.5, 1e-05]
    assert read_table(saved(json.dumps(rows[::2])))["price"].tolist() == [1.659, 1.659]


def test_numbers_that_are_labels_stay_as_they_were_written(saved):
    rows = (f'{{"part": 1.10, "size": {size}, "y": 1}}' for size in ("1.5", '"big"', "1.125"))
    path = saved("\n".join(rows))
    assert read_table(path)["size"].tolist()[:2] == ["1.5", "big"]
    dataset = build_dataset(path, target="y", id="part", past="size")
    assert dataset.series[0].id == "1.10"
    assert list(dataset.series[0].channels) == ["y", "size=1.125", "size=1.5", "size=big"]


def test_half_a_surrogate_pair_is_kept_as_it_was_spelled(saved):
    texts = ["cut \ud83d", "\ude00 cut", "\U0001f600", "\\ud83d"]
    table = read_table(saved(json.dumps([{"note\ud800": text, "y": 1} for text in texts])))
    assert table["note\\ud800"].tolist() == ["cut \\ud83d", "\\ude00 cut", *texts[2:]]


def test_nested_keys_become_columns_where_they_stand(saved):
    records = [{"at": {"x": n, "deep": {"on": n > 1}}, "y": n / 2} for n in (1, 2)]
    columns = [("at.x", [1, 2]), ("at.deep.on", [False, True]), ("y", [0.5, 1])]
    assert [*read_table(saved(json.dumps(records))).to_dict("list").items()] == columns


def test_nested_keys_count_as_columns(saved):
    with pytest.raises(LagwiseError, match="6,000 columns; the limit is 5,000"):
        read_table(saved(json.dumps([{"a": {"b": {f"k{n}": 1}}} for n in range(6000)])))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("times", [[1704067200, 1704153600], ["2024-01-01", "2024-01-02"]])
def test_records_with_pairs_of_time_and_value(saved, times, order):
    records = [
        {"tags": {"host": host}, "points": [[time, value][::order] for time in times]}
        for host, value in (("a", 1.5), ("b", "2.125"))
    ]
    dataset = build_dataset(saved(json.dumps({"data": {"result": records}})))
    values = {series.id: series.channels["value"].values.tolist() for series in dataset.series}
    assert values == {"a": [1.5, 1.5], "b": [2.125, 2.125]}
    assert dataset.series[0].grid.show(1) == "2024-01-02"


def test_other_lists_are_told_the_shape_that_is_needed(saved):
    with pytest.raises(LagwiseError, match=r"\[time, value\] pairs"):
        build_dataset(saved(json.dumps([{"name": "a", "points": [[1, 2, 3]]}] * 2)))


def test_records_with_times_of_their_own_stay_rows(saved):
    records = [{"day": f"2024-01-0{n}", "y": n, "ticks": [[1704067200, 5]]} for n in (1, 2)]
    assert read_table(saved(json.dumps(records)))["y"].tolist() == [1, 2]


def test_a_fence_of_markdown_is_skipped(saved):
    text = '```json\n[{"step": 1, "load": 2.5}, {"step": 2, "load": 3}]\n```\n'
    assert read_table(saved(text))["load"].tolist() == [2.5, 3]
