"""Layers of settings combine predictably, and a dump repeats them exactly."""

import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tts_irs.settings.loading import dump, flatten, merge, nest, read_config, validate
from tts_irs.settings.run import RunSettings

AWKWARD = "a1e.é-~/ :,#['\"\\\n\u00a0\u2028−“”"


def test_merge_is_deep_and_leaves_its_inputs_alone():
    first = {"model": {"rates": [1, 2], "layers": 3, "starts": 2}}
    merged = merge(first, {"model": {"rates": [4], "starts": None}}, {"seed": 1})
    assert merged == {"model": {"rates": [4], "layers": 3, "starts": None}, "seed": 1}
    assert first == {"model": {"rates": [1, 2], "layers": 3, "starts": 2}}


def test_a_layout_is_replaced_whole_but_edited_by_single_keys():
    first = {"data": {"layout": {"G": {"name": "A", "axes": "nms"}, "h_d": {"name": "B"}}}}
    second = {"data": {"layout": {"G": {"name": "C"}}}}
    assert merge(first, second) == second
    assert flatten(merge(first, nest({"data.layout.G.name": "C"}))) == {
        "data.layout.G.name": "C",
        "data.layout.G.axes": "nms",
        "data.layout.h_d.name": "B",
    }


def test_a_shorthand_survives_a_later_key_of_its_section():
    merged = merge(nest({"data.scenario.users": 5}), nest({"data.scenario.users.radius_m": 9}))
    assert merged["data"]["scenario"]["users"] == {"count": 5, "radius_m": 9}


def test_nest_and_flatten():
    flat = {"a.b": 1, "a.c.d": [2], "e": None}
    assert nest(flat) == {"a": {"b": 1, "c": {"d": [2]}}, "e": None}
    assert flatten(nest(flat)) == flat


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(path=st.text(AWKWARD, min_size=1), noise=st.floats(-300, 300))
@example(path="none", noise=0.1 + 0.2)
@example(path="1e3", noise=1e-7)
@example(path="“a\u00a0b”\t\u200b#\\", noise=-80.0)
def test_a_dump_reloads_to_equal_settings(tmp_path_factory, path, noise):
    values = {
        "seed": 2**63 - 1,
        "data": {"path": path, "noise_dbm": [noise, -80]},
        "trainer": {"max_steps": 10, "devices": [0, 1], "strategy": "no", "max_time": "1:30"},
    }
    original = validate(RunSettings, values)
    file = tmp_path_factory.getbasetemp() / "dumped.yaml"
    file.write_text(dump(original), encoding="utf-8")
    assert validate(RunSettings, read_config(file)) == original
    assert yaml.safe_load(dump(original))["data"]["noise_dbm"] == [noise, -80]
