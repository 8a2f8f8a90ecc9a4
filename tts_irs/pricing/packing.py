"""A design's stored form: real arrays and plain values, which load without running any code."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from tts_irs.arrays import Array
from tts_irs.beamforming.precoders import OwnForward, Precoder, Wmmse
from tts_irs.beamforming.rule import Rule
from tts_irs.channels.csi import Estimator
from tts_irs.channels.types import Axes, Grid
from tts_irs.errors import InputError
from tts_irs.pricing.design import Basis, Design, Provenance
from tts_irs.pricing.goal import Goal, OwnParts
from tts_irs.pricing.least_power import LeastPower
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.tracker import Tracker
from tts_irs.pricing.utilities import UTILITIES, Utility
from tts_irs.settings.element import ElementSettings
from tts_irs.surfaces.elements import PhaseShifters, built_in
from tts_irs.surfaces.surface import Frozen, Surface

_LAW = ("targets", "steps", "bias", "demand", "least_boost")  # a tracker's arrays of shape (K,)


def pack(design: Design) -> dict[str, Any]:
    goal, rule, tracker = design.goal, design.rule, design.tracker
    surface, precoder, objective = goal.surface, rule.precoder, goal.objective
    stored: dict[str, Any] = {
        **{name: getattr(design, name) for name in ("phases", "prices", "users", "noise")},
        **{name: getattr(design, name) for name in ("antennas", "shares_time", "finished")},
        **{name: getattr(tracker, name) for name in (*_LAW, "elasticity", "budget", "level_step")},
        "axes": list(design.axes),
        "grids": design.grids and [list(grid) for grid in design.grids],
        "patterns": goal.patterns,
        "cycles": goal.cycles,
        "peak": None if rule.peak == math.inf else rule.peak,
        "fills_peak": rule.fills_peak,
        "objective": objective.name,
        "basis": asdict(design.basis),
        "provenance": asdict(design.provenance),
        "own": {},  # the class of each part that is a researcher's own
    }
    if type(surface).__module__ == PhaseShifters.__module__:
        assert isinstance(surface, PhaseShifters)
        stored |= {"element": surface.element.model_dump(), "bits": surface.bits}
        stored["elements"] = design.sizes.elements
    else:
        stored["own"]["surface"] = getattr(surface, "name", type(surface).__name__)
        stored["reflection"] = _real(design.reflection)
    if isinstance(precoder, Wmmse):
        stored |= {"paper": precoder.is_paper, "layers": precoder.layers, "search": precoder.search}
    else:
        stored["own"]["forward"] = precoder.name
    if isinstance(objective, Utility):
        stored["weights"] = objective.weights
    elif not isinstance(objective, LeastPower):
        stored["own"]["objective"] = objective.name
    if estimator := rule.estimator:
        stored |= {"csi_matrix": _real(estimator.matrix), "csi_offset": _real(estimator.offset)}
        stored["csi_error"] = estimator.error
    return stored


def unpack(stored: dict[str, Any], own: OwnParts | None = None) -> Design:
    """Raises KeyError, TypeError or ValueError if the parts do not fit together."""
    own, read = own or OwnParts(), _Reader(stored)
    users, antennas = len(stored["users"]), int(stored["antennas"])
    axes = Axes(*(size and int(size) for size in stored["axes"]))
    grids = stored["grids"] and tuple(Grid(*map(int, grid)) for grid in stored["grids"])
    patterns, peak = int(stored["patterns"]), float(stored["peak"] or math.inf)
    phases = read("phases", patterns, -1)
    law = {name: read(name, users) for name in _LAW}
    tracker = Tracker(
        **law,  # type: ignore[arg-type]
        elasticity=read("elasticity", users, users),
        budget=float(read("budget")),
        level_step=float(read("level_step")),
        boost=np.zeros(users),
    )

    estimator = None
    if "csi_matrix" in stored:
        estimator = Estimator(
            read.complex("csi_matrix", users, antennas, antennas),
            read.complex("csi_offset", users, antennas),
            read("csi_error", users),
        )
    precoder: Precoder
    if name := stored["own"].get("forward"):
        precoder = own.forward or OwnForward(name, None)
    else:
        layers = stored["layers"] and int(stored["layers"])
        precoder = Wmmse(bool(stored["paper"]), layers, str(stored["search"]))
    rule = Rule(precoder, fills_peak=bool(stored["fills_peak"])).with_estimator(estimator)

    surface: Surface
    if "surface" in stored["own"]:
        shape = (patterns, len(stored["reflection"][0]), -1)
        reflection = read.complex("reflection", *shape)
        surface = own.surface or Frozen(phases.shape[1], reflection)
        if surface.controls == phases.shape[1] and not surface.gives(phases, reflection):
            raise InputError("this was trained on a surface that reflects otherwise than yours")
    else:
        element = ElementSettings.model_validate(stored["element"])
        surface = built_in(element, stored["bits"], int(stored["elements"]), grids)
    if surface.controls != phases.shape[1]:
        raise ValueError(f"it has {phases.shape[1]} phases for {surface.controls} controls")

    objective: Objective
    if name := stored["own"].get("objective"):
        objective = own.objective or _Absent(name)
    elif stored["objective"] == "power":
        objective = LeastPower(law["targets"], peak)
    else:
        kind = UTILITIES[stored["objective"]]
        objective = kind(read("weights", users), law["targets"], tracker.budget or None)

    served = read("users", users).astype(int)
    goal = Goal(served, surface, rule.with_peak(peak, axes), objective, patterns, stored["cycles"])
    return Design(
        goal=goal,
        phases=phases.ravel(),
        prices=read("prices", users),
        noise=read("noise", -1),
        antennas=antennas,
        axes=axes,
        grids=grids,
        tracker=tracker,
        shares_time=bool(stored["shares_time"]),
        finished=bool(stored["finished"]),
        basis=Basis(**stored.get("basis", {})),
        provenance=Provenance(**stored.get("provenance", {})),
    )


def stored_design(entry: dict[str, Any]) -> dict[str, Any]:
    """The design in a checkpoint's entry, in today's format."""
    stored, settings = entry["design"], entry.get("settings", {})
    if entry["format"] == 1:
        stored = _from_format_1(stored, settings.get("model", {}).get("phase_bits"))
    provenance = Provenance.of(settings.get("data", {}), entry.get("fingerprint"))
    return {"provenance": asdict(provenance)} | stored


def _from_format_1(stored: dict[str, Any], bits: int | None) -> dict[str, Any]:
    """Format 1 knew one pattern of ideal elements, flat channels, and the least power."""
    old = _Reader(stored)
    tracker = Tracker.holding(*(old(name, -1) for name in ("targets", "steps", "bias")))
    added = ("demand", "least_boost", "elasticity", "budget", "level_step")
    pairs = [name for name in ("csi_matrix", "csi_offset") if name in stored]
    return {
        **stored,
        **{name: getattr(tracker, name) for name in added},
        **{name: _real(np.array(stored[name].tolist(), complex)) for name in pairs},
        **{"axes": [None, None], "grids": None, "patterns": 1, "cycles": False, "own": {}},
        **{"element": {}, "bits": bits, "elements": len(stored["phases"])},
        **{"objective": "power", "fills_peak": False, "paper": stored["layers"] is not None},
        "search": "exhaustive" if stored["exhaustive"] else "greedy",
    }


class _Reader:
    """Arrays, stored as tensors or as lists. Compiled code trusts their shapes."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    def __call__(self, name: str, *shape: int) -> np.ndarray:
        values = self._stored[name]
        array = np.array(values.tolist() if hasattr(values, "tolist") else values, float)
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array.reshape(shape)

    def complex(self, name: str, *shape: int) -> np.ndarray:
        return self(name, *shape, 2).view(np.complex128)[..., 0]


class _Absent(Objective):
    """In place of a researcher's objective, which serving slots does not need."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def name(self) -> str:
        return self._name

    def __call__(self, power: Array, rates: Array) -> Array:
        raise InputError(f"this needs the objective {self.name}: pass it to the module")


def _real(array: np.ndarray) -> np.ndarray:
    return np.stack([array.real, array.imag], -1)
