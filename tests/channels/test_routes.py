"""Several surfaces, users' antennas and subcarriers, against formulas written out here."""

import tracemalloc

import numpy as np
import pytest
import torch
from pydantic import ValidationError
from scipy.linalg import block_diag

from tests.channels.moments import covariance, error, moment
from tests.channels.test_scenario import AP, SURFACE, USERS, all_links, gain, rng, scenario
from tts_irs.channels.estimate import estimate_statistics
from tts_irs.channels.export import export
from tts_irs.channels.scenario.cdl_tables import TABLES
from tts_irs.channels.types import Cascaded, Grid
from tts_irs.errors import InputError
from tts_irs.settings.loading import dump, read_config, validate
from tts_irs.settings.run import DataSettings, RunSettings

C = 299_792_458
SECOND = {
    "elements": 5,
    "surface": {"position_m": [9, 45, 2], "azimuth_deg": 160, "downtilt_deg": 10, "columns": 2},
    "ap_surface": {"fading": "rician", "surface_correlation": 0.4},
    "surface_user": {"fading": "CDL-E", "blockage_db": [0, 3, 6]},
}
SMALL = {"elements": 6, "antennas": 2}
BAND = {"subcarriers": 5, "bandwidth_hz": 10e6}
OFFSETS_HZ = np.array([-4e6, -2e6, 0, 2e6, 4e6])
TWO_ANTENNAS = {"users": {"antennas": 2}}
ALL = SMALL | BAND | TWO_ANTENNAS | {"extra_surfaces": [SECOND]}


def exact(sampler, pick):
    """The mean and covariance of what `pick` takes from the links, which are linear in normals."""
    mean = pick(sampler._channels(np.zeros((1, sampler.rank), complex)))
    fading = pick(sampler._channels(np.eye(sampler.rank, dtype=complex))) - mean
    return mean[0], sampler.rank * moment(fading)


def phases(*shape):
    return np.exp(2j * np.pi * rng(1).random(shape))


@pytest.mark.parametrize("form", ["paper", "standard"])
@pytest.mark.parametrize("pick", [lambda x: x.G, lambda x: x.h_r.mT], ids=["G", "h_r"])
def test_two_surfaces_are_the_single_ones_with_their_elements_joined(form, pick):
    both = scenario(**SMALL, cdl_form=form, extra_surfaces=[SECOND])
    singles = [scenario(**SMALL | own, cdl_form=form) for own in ({}, SECOND)]
    assert (both.sizes.elements, both.grids) == (11, (Grid(6, 4), Grid(5, 2)))
    means, covariances = zip(*(exact(single, pick) for single in singles), strict=True)
    mean, joint = exact(both, pick)
    assert np.allclose(mean, np.vstack(means), rtol=1e-12, atol=0)
    assert error(joint, block_diag(*covariances)) < 1e-12


def test_a_user_is_heard_if_any_surface_reaches_it():
    cut = {"direct": {"blocked": True}, "surface_user": {"blocked": [True, True, False]}}
    second = SECOND | {"surface_user": {"blocked": [True, False, True]}}
    assert scenario(**cut, extra_surfaces=[second]).silent_users == (0,)


VARIANTS = {
    "paper": ALL,
    "standard": ALL | {"cdl_form": "standard"},
    "white": ALL | all_links(fading="rician"),
    "static": SMALL | BAND | all_links(fading="rician", los_ratio=1),
    "flat": SMALL | TWO_ANTENNAS | {"ap_surface": {"blocked": True}, "extra_surfaces": [SECOND]},
    "no surface": SMALL | BAND | {"ap_surface": {"blocked": True}},
    "ones": {"subcarriers": 1, "bandwidth_hz": 1, "users": {"antennas": 1}, "antennas": 1},
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("users", [1, 3])
def test_patterns_see_the_links_that_are_drawn(name, users):
    for sampler in (scenario(**VARIANTS[name]), scenario(**VARIANTS[name]).narrow()):
        reflection = phases(2, users, sampler.sizes.elements)
        links = sampler.draw(120, rng())  # more than one block
        assert links.axes == sampler.axes
        G = links.G if sampler.axes.subcarriers else links.G[:, None]
        h_r, h_d = sampler.axes.with_both(links.h_r), sampler.axes.with_both(links.h_d)
        rows = np.einsum("sfkun,lkn,sfnm->slfkum", h_r.conj(), reflection, G)
        assert error(sampler.draw_under(reflection, 120, rng()), rows.conj() + h_d[:, None]) < 1e-12
        assert sampler.draw_sequence(reflection, 3, 0.01, rng()).shape == (3, *rows.shape[1:])


@pytest.mark.parametrize("users", [1, 3])
def test_patterns_see_the_estimated_cascades_that_are_drawn(users):
    pilots = scenario(**SMALL, **all_links(fading="rician")).draw(30, rng())
    sampler, reflection = (
        estimate_statistics(Cascaded(pilots.cascade, pilots.h_d)),
        phases(2, users, 6),
    )
    expected = sampler.draw(9, rng()).under(reflection)
    assert error(sampler.draw_under(reflection, 9, rng()), expected) < 1e-12


@pytest.mark.parametrize("fading", ["rician", "CDL-D"])
def test_every_antenna_and_subcarrier_has_the_phase_of_its_true_distance(fading):
    ap, surface, user = np.array([[1e5, -2e5, 3e4], [0, 0, 0], [2e5, 1e5, -4e4]])
    links = scenario(
        **BAND,
        antennas=1,
        elements=1,
        cdl_form="standard",
        ap={"position_m": list(ap)},
        surface={"position_m": list(surface)},
        users={
            "positions_m": [list(user)],
            "antennas": 3,
            "spacing_wavelengths": 0.4,
            "azimuth_deg": 90,
        },
        **all_links(fading=fading, los_ratio=1, path_loss_exponent=0, reference_gain_db=0),
    ).draw(1, rng())
    antennas = user + 0.4 * C / 5e9 * np.outer(range(3), [-1, 0, 0])

    def wave(start, end):
        distance = np.linalg.norm(start - end, axis=-1)
        return np.exp(-2j * np.pi * np.multiply.outer(5e9 + OFFSETS_HZ, distance) / C)

    tolerance = 2 * np.pi * 0.8 * 4e6 / 5e9  # the arrays respond as at the carrier
    assert error(links.G[0, :, 0, 0], wave(ap, surface)) < 1e-6
    assert error(links.h_r[0, :, 0, :, 0].conj(), wave(surface, antennas)) < tolerance
    assert error(links.h_d[0, :, 0, :, 0].conj(), wave(ap, antennas)) < tolerance


def profile(model):
    """Powers, delays in delay spreads, and angles in radians."""
    table = TABLES[model]
    rows = np.array([table.specular, *table.clusters] if table.specular else table.clusters)
    powers = 10 ** (rows[:, 0] / 10)
    return powers / powers.sum(), np.r_[0, table.delays][-len(rows) :], np.radians(rows[:, 1:])


@pytest.mark.parametrize("form", ["paper", "standard"])
@pytest.mark.parametrize("fading", [*TABLES, "rayleigh", "rician"])
def test_correlation_across_frequency_is_the_transform_of_the_delay_profile(fading, form):
    spreads_ns = {"ap_surface": 30, "surface_user": 70, "direct": 200}
    links = {name: {"fading": fading, "delay_spread_ns": ns} for name, ns in spreads_ns.items()}
    sampler = scenario(**BAND, **links, elements=2, antennas=2, users=[USERS[0]], cdl_form=form)
    powers, delays, _ = profile(fading if fading in TABLES else "CDL-A")
    if fading == "rician":
        powers, delays = np.r_[0.5, powers / 2], np.r_[0, delays]
    waves = [
        (lambda x: x.G[:, :, 1, 1], AP, SURFACE, 2.2, 30),
        (lambda x: x.h_r[:, :, 0, 1].conj(), SURFACE, USERS[0], 2.2, 70),
        (lambda x: x.h_d[:, :, 0, 1].conj(), AP, USERS[0], 3.6, 200),
    ]
    for pick, start, end, exponent, spread_ns in waves:
        delays_s = np.linalg.norm(start - end) / C + spread_ns * 1e-9 * delays
        lags_hz = OFFSETS_HZ[:, None, None] - OFFSETS_HZ[:, None]
        expected = gain(start, end, exponent) * np.exp(-2j * np.pi * lags_hz * delays_s) @ powers
        mean, spread = exact(sampler, pick)
        assert error(spread + moment(mean[None]), expected) < 1e-9


def test_each_paper_path_keeps_its_own_delay_and_angles():
    sampler = scenario(**BAND, antennas=3, users={"antennas": 2, "spacing_wavelengths": 0.3})
    expected = 0
    for power, delay, (aod, aoa, _, _) in zip(*profile("CDL-D"), strict=True):
        turns = np.exp(2j * np.pi * OFFSETS_HZ * (np.linalg.norm(AP - USERS[1]) / C + 1e-7 * delay))
        at_user = np.exp(2j * np.pi * 0.3 * np.arange(2) * np.sin(aoa))
        at_ap = np.exp(-1j * np.pi * np.arange(3) * np.sin(aod))
        expected = expected + power * moment(np.einsum("f,u,m->fum", turns, at_user, at_ap)[None])
    found = exact(sampler, lambda x: x.h_d[:, :, 1])[1]
    assert error(found, gain(AP, USERS[1], 3.6) * expected) < 1e-9


def test_a_users_antennas_have_their_kronecker_correlation():
    direct = {"fading": "rayleigh", "ap_correlation": 0.3, "user_correlation": 0.6}
    link = scenario(antennas=2, direct=direct, **TWO_ANTENNAS).h_d[0]
    expected = gain(AP, USERS[0], 3.6) * np.kron([[1, 0.3], [0.3, 1]], [[1, 0.6], [0.6, 1]])
    assert error(covariance(link), expected) < 1e-12


def test_narrow_slots_are_subcarriers_taken_evenly():
    wide = scenario(**SMALL, **BAND, **all_links(fading="rician", los_ratio=1))
    every, some = wide.draw(1, rng()), wide.narrow().draw(5000, rng())
    chosen = abs(some.h_d[:, None] - every.h_d).sum(axis=(2, 3)).argmin(axis=1)
    assert np.bincount(chosen) == pytest.approx(np.full(5, 1000), abs=100)
    for name, array in some.arrays.items():
        assert error(array, every.arrays[name][0, chosen]) < 1e-12


def test_narrow_slots_have_the_bands_statistics_at_a_cost_free_of_its_size():
    wide, reflection = scenario(**VARIANTS["standard"]), phases(1, 1, 11)
    every = wide.draw_under(reflection, 3000, rng()).reshape(15_000, -1)
    assert error(moment(wide.narrow().draw_under(reflection, 15_000, rng())), moment(every)) < 0.06
    assert scenario(**BAND | {"subcarriers": 273}).narrow().rank == scenario().rank + 1


def test_a_delay_keeps_every_G_and_the_subcarrier():
    wide = scenario(**ALL | {"ap_surface": {"fading": "rician"}})
    for sampler in (wide, wide.narrow()):
        before, after = sampler.draw_delayed(1000, 0.6, rng())
        assert np.array_equal(before.G, after.G)
        assert np.array_equal(before.h_r, sampler.draw(1000, rng()).h_r)
        ratio = np.vdot(before.h_r, after.h_r) / np.vdot(before.h_r, before.h_r)
        assert ratio == pytest.approx(0.6, abs=0.05)


def test_many_subcarriers_need_little_memory():
    sampler = scenario(elements=256, subcarriers=273, bandwidth_hz=1e8, cdl_form="standard")
    tracemalloc.start()
    sampler.draw_under(np.ones((2, 1, 256)), 20, rng())  # whose links would take 200 MB
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize("form", ["paper", "standard"])
@pytest.mark.parametrize("ap_surface", ["CDL-D", "rician"])
@pytest.mark.parametrize("surface_user", ["CDL-B", "CDL-D", "rician"])
def test_power_at_a_point_is_what_a_user_there_receives(form, ap_surface, surface_user):
    sight = {"fading": surface_user, "los_ratio": 1, "line_of_sight": "fixed"}
    second = SECOND | {"ap_surface": {"fading": ap_surface}, "surface_user": sight}
    sampler, reflection = scenario(**SMALL, cdl_form=form, extra_surfaces=[second]), phases(11)
    mean, spread = exact(sampler, lambda x: x.G[:, 6:])
    second_moment = (spread + moment(mean[None])).reshape(5, 2, 5, 2).trace(axis1=1, axis2=3)
    rows = sampler.draw(1, rng()).h_r[0, :, 6:].conj() * reflection[6:]
    received = np.einsum("kn,np,kp->k", rows, second_moment, rows.conj()).real
    assert error(sampler.power_at(reflection, USERS, surface=1), received) < 1e-9
    assert sampler.angles_follow_positions(1) == (form == "standard" or surface_user == "rician")


def test_the_site_says_where_arrays_face():
    sampler = scenario(cdl_form="standard", surface={"downtilt_deg": 30})
    assert sampler.site.ap.facing == pytest.approx([0, 1, 0])
    assert sampler.site.surfaces[0].facing == pytest.approx([0.75**0.5, 0, -0.5])
    # Whoever looks at the surface's front, along −x, has +y to the right.
    assert sampler.directions(SURFACE + np.array([0, 2, 0])) == pytest.approx([1, 0])


def test_sample_writes_the_axes_that_are_asked_for(tmp_path):
    export(DataSettings(scenario=ALL), 0, 3, tmp_path / "all.npz")
    with np.load(tmp_path / "all.npz") as file:
        shapes = [file[name].shape for name in ("G", "h_r", "h_d")]
    assert shapes == [(3, 5, 11, 2), (3, 5, 3, 2, 11), (3, 5, 3, 2, 2)]


def test_the_settings_survive_being_stored(tmp_path):
    settings = validate(RunSettings, {"data": {"scenario": ALL}})
    (tmp_path / "config.yaml").write_text(dump(settings), encoding="utf-8")
    assert validate(RunSettings, read_config(tmp_path / "config.yaml")) == settings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subcarriers": 4}, "set both"),
        ({"bandwidth_hz": 1e6}, "set both"),
        (BAND | {"bandwidth_hz": 6e9}, "more than the carrier"),
        ({"users": {"azimuth_deg": [0, 0]}}, "2 values for 3 users"),
        ({"users": 2, "extra_surfaces": [SECOND]}, "3 values for 2 users"),
        ({"direct": {"user_correlation": 0.5}}, "follows from its angles"),
        ({"extra_surfaces": [{"elements": 8}]}, "Surface 1 and surface 2 are both at"),
        ({"extra_surfaces": [SECOND | {"elements": 65_536}]}, "65576 elements"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises((InputError, ValidationError), match=message):
        scenario(**settings)


@pytest.mark.parametrize(("settings", "axis"), [(BAND, "axis f"), (TWO_ANTENNAS, "axis u")])
def test_estimating_refuses_the_axes_that_it_has_no_model_of(settings, axis):
    with pytest.raises(InputError, match=rf"data\.estimate .*{axis}"):
        estimate_statistics(scenario(**settings).draw(4, rng()))


@pytest.mark.parametrize("name", ["paper", "flat", "ones"])
@pytest.mark.parametrize("users", [1, 3])
def test_many_patterns_with_a_gradient_see_the_same_channels(name, users):
    links = scenario(**VARIANTS[name]).draw(4, rng())
    reflection = phases(9, users, links.sizes.elements)
    got = links.map(torch.tensor).under(torch.tensor(reflection, requires_grad=True))
    assert error(got.numpy(force=True), links.under(reflection)) < 1e-12
