"""The optimizer's options: step-size schedules, and the checks on a parameter group."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tts_irs.errors import InputError


class Schedule(NamedTuple):
    """The sequence min(cap, scale / (offset + t)^exponent), for t = 0, 1, ..."""

    scale: float
    offset: float
    exponent: float
    cap: float = 1.0

    def at(self, t: int) -> float:
        return min(self.cap, self.scale / (self.offset + t) ** self.exponent)


def plain_options(group: dict[str, Any]) -> dict[str, Any]:
    """A group's options, checked, as the plain types that `weights_only` loading accepts."""
    patience = group["patience"]
    if not isinstance(patience, Integral) or int(patience) < 1:
        raise InputError(f"patience must be a whole number of at least 1, got {patience!r}")
    tau = group["tau"]
    return {
        "tau": tau.detach() if isinstance(tau, Tensor) else positive("tau", tau),
        "rho": _schedule("rho", group["rho"]),
        "gamma": _schedule("gamma", group["gamma"]),
        "constraint_curvature": positive("constraint_curvature", group["constraint_curvature"]),
        "patience": int(patience),
        **_domain(group["lower"], group["upper"], group["period"]),
    }


def flat_tau(tau: float | Tensor, param: Tensor) -> np.ndarray:
    """τ for each element of `param`."""
    if not isinstance(tau, Tensor):
        return np.full(param.numel(), positive("tau", tau))
    try:
        flat = np.broadcast_to(tau.detach().cpu().double().numpy(), param.shape).ravel()
    except ValueError:
        raise InputError(
            f"tau of shape {tuple(tau.shape)} does not broadcast "
            f"to a parameter of shape {tuple(param.shape)}"
        ) from None
    if not np.all((flat > 0) & (flat < math.inf)):
        raise InputError(f"tau must be positive and finite, got {flat.min()} to {flat.max()}")
    return flat


def check_param(param: Tensor) -> None:
    if not torch.is_floating_point(param):
        raise InputError(f"parameters must be real floating-point tensors, got {param.dtype}")


def positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive finite number, got {value!r}")
    return float(value)


def _schedule(name: str, value: Sequence[float]) -> tuple[float, ...]:
    try:
        scale, offset, exponent, cap = (float(number) for number in Schedule(*value))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be (scale, offset, exponent, cap), got {value!r}") from None
    positive(f"{name}'s scale", scale)
    positive(f"{name}'s offset", offset)
    if not 0 <= exponent < math.inf:
        raise InputError(f"{name}'s exponent must be finite and at least 0, got {exponent}")
    if not 0 < cap <= 1:
        raise InputError(f"{name}'s cap must be above 0 and at most 1, got {cap}")
    return scale, offset, exponent, cap


def _domain(lower: Any, upper: Any, period: Any) -> dict[str, float | None]:
    """The bounds, infinite where there are none, and the period."""
    lower = -math.inf if lower is None else lower
    upper = math.inf if upper is None else upper
    if not (isinstance(lower, Real) and isinstance(upper, Real) and float(lower) < float(upper)):
        raise InputError(
            f"lower and upper must be numbers, lower < upper, got {lower!r}, {upper!r}"
        )
    if period is not None:
        period = positive("period", period)
        if math.isfinite(lower) or math.isfinite(upper):
            raise InputError("a group can have a period or bounds, not both")
    return {"lower": float(lower), "upper": float(upper), "period": period}
