"""The convex problem of one CSSCA step.

In u = √τ d, and with the constraints divided by their curvature, every surrogate is

    s_k(u) = b_k + a_k·u + ‖u‖²

and the step minimises s_0 subject to s_k ≤ 0, or else max_k s_k, within a box around 0.
"""

from typing import NamedTuple

import numpy as np

from tts_irs.optim.layer import solve_cone_program

_TOLERANCE = 1e-7  # on violations and the duality gap, once every row is scaled to size 1
_CERTIFICATE_ROUNDS = 30
_ATTEMPTS = 3
_REJECTED = "the solver's answer to the surrogate failed its check"


class StepFailed(Exception):
    """There is no step that can be trusted. The message says why."""


class _Quadratics(NamedTuple):
    """Functions b_k + a_k·u + ‖u‖² on a box that holds 0. Bounded coordinates come first."""

    b: np.ndarray
    a: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, u: np.ndarray) -> np.ndarray:
        return self.b + self.a @ u + u @ u

    def minimiser(self, slope: np.ndarray) -> np.ndarray:
        """The point of the box where slope·u + ‖u‖² is least."""
        return np.minimum(np.maximum(-0.5 * slope, self.lower), self.upper)

    def minima(self) -> np.ndarray:
        """Each function's own least value."""
        u = self.minimiser(self.a)
        return self.b + ((self.a + u) * u).sum(1)

    def units(self, size: float) -> np.ndarray:
        """Each function's largest term where ‖u‖ = `size`."""
        return np.maximum(abs(self.b), size * np.maximum(np.linalg.norm(self.a, axis=1), size))

    def distance(self) -> float:
        """How far from 0 a point must be to bring every function down to 0, at least."""
        b, slope = self.b[self.b > 0], np.linalg.norm(self.a[self.b > 0], axis=1)
        roots = 2 * b / (slope + np.sqrt(np.maximum(slope**2 - 4 * b, 0)))
        return np.minimum(roots, np.sqrt(b)).max(initial=0)


@np.errstate(all="ignore")  # whatever overflows fails a check
def solve_surrogate(
    values: np.ndarray,
    gradients: np.ndarray,
    tau: np.ndarray,
    curvature: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Return the step d (n,) and whether it meets the constraints, or raise `StepFailed`.

    With `values` f (I,), `gradients` g (I, n) and `curvature` c:

        minimise  g_0·d + Σ τ d²   subject to   f_k + g_k·d + c Σ τ d² ≤ 0,  lower ≤ d ≤ upper

    If there is no such d, minimise α subject to f_k + g_k·d + c Σ τ d² ≤ α and the bounds.
    """
    root = np.sqrt(tau)
    b, a = values.copy(), gradients / root
    b[1:] /= curvature
    a[1:] /= curvature
    # Measure u from the nearest point of the box: 0, unless the caller starts outside it.
    origin = np.clip(0, lower, upper) * root
    b, a = b + a @ origin + origin @ origin, a + 2 * origin
    if not (np.isfinite(b).all() and np.isfinite(np.square(a).sum())):
        raise StepFailed("the surrogate overflows")

    # The unbounded part of u lies in the span of the gradients: I coordinates, however large n is.
    # Padding to exactly I keeps to one layer, whatever their rank.
    bounded = np.isfinite(lower) | np.isfinite(upper)
    free = ~bounded & a.any(0)
    basis, triangle = np.linalg.qr(a[:, free].T)
    count, padding = bounded.sum(), np.zeros((len(b), len(b) - len(triangle)))
    reduced = np.hstack([a[:, bounded], triangle.T, padding])
    box = np.full((2, reduced.shape[1]), [[-np.inf], [np.inf]])
    box[:, :count] = (np.stack([lower, upper]) * root - origin)[:, bounded]

    z, feasible = _solve(reduced[0], _Quadratics(b[1:], reduced[1:], *box))
    u = origin
    u[bounded] += z[:count]
    u[free] = basis @ z[count : count + len(triangle)]
    return u / root, feasible


def _solve(slope: np.ndarray, constraints: _Quadratics) -> tuple[np.ndarray, bool]:
    """Choose between the two problems and solve it, as a rule with one call of the layer."""
    u = constraints.minimiser(slope)
    if np.all(constraints.at(u) <= 0):  # no constraint is active, or there is none
        return u, True
    if _proved_infeasible(constraints):
        return _least_violation(constraints), False

    # The size of the answer: what the objective or a constraint asks for, but within every ball.
    half = np.linalg.norm(constraints.a, axis=1) / 2
    farthest = (half + np.sqrt(np.maximum(half**2 - constraints.b, 0))).min()
    size = min(max(float(np.linalg.norm(u)), constraints.distance()), farthest)
    if (best := _least_objective(slope, constraints, size)) is not None:
        return best, True
    u = _least_violation(constraints)
    if constraints.at(u).max() >= 0:
        return u, False
    # Feasible after all: either the size was a bad guess, or the feasible set is a sliver.
    if (best := _least_objective(slope, constraints, float(np.linalg.norm(u)))) is not None:
        return best, True
    if not u.any():  # standing still would only hide the failure
        raise StepFailed(_REJECTED)
    return u, False


def _proved_infeasible(constraints: _Quadratics) -> bool:
    """Search briefly for a weighted mean of the constraints that is positive in the whole box.

    Each round moves weight from the lowest constraint to the highest: pairwise Frank–Wolfe.
    """
    weights = np.zeros_like(constraints.b)
    weights[constraints.minima().argmax()] = 1
    for _ in range(_CERTIFICATE_ROUNDS):
        values = constraints.at(constraints.minimiser(weights @ constraints.a))
        if weights @ values > 0:
            return True
        high, low = values.argmax(), np.where(weights > 0, values, np.inf).argmin()
        if values[high] <= 0:  # a feasible point
            return False
        change = constraints.a[high] - constraints.a[low]
        share = min(weights[low], 2 * (values[high] - values[low]) / (change @ change))
        weights[high] += share
        weights[low] -= share
    return False


def _least_objective(slope: np.ndarray, constraints: _Quadratics, size: float) -> np.ndarray | None:
    """Minimise slope·u + ‖u‖² subject to the constraints; None if the answer fails its check."""
    if size == 0:
        return None
    unit = size * max(size, float(np.linalg.norm(slope)))
    cost = np.append(slope * size / unit, [size**2 / unit, 1])
    u, weights, units = _call(cost, constraints, size, 0)
    # Weak duality: the Lagrangian's minimum is below the optimum, whatever the weights are.
    weights = weights * unit
    total, pull = 1 + weights.sum(), slope + weights @ constraints.a
    v = constraints.minimiser(pull / total)
    gap = (slope + u) @ u - (weights @ constraints.b + (pull + total * v) @ v)
    feasible = np.all(constraints.at(u) <= _TOLERANCE * units)
    return u if feasible and abs(gap) <= _TOLERANCE * unit else None


def _least_violation(constraints: _Quadratics) -> np.ndarray:
    """Minimise α subject to s_k ≤ α. If α can be negative, any feasible point will do."""
    minima = constraints.minima()
    worst = minima.argmax()
    own = constraints.minimiser(constraints.a[worst])
    if constraints.at(own).argmax() == worst:  # one constraint decides alone
        return own
    # Measuring α from a lower bound keeps a large b from hiding a small a.
    shifted = constraints._replace(b=constraints.b - max(minima[worst], 0))
    unit, size = shifted.b.max(), shifted.distance()
    if unit <= 0:
        return np.zeros_like(own)
    cost = np.append(np.zeros_like(own), [0, 1])
    for _ in range(_ATTEMPTS):
        u, weights, units = _call(cost, shifted, size, unit)
        weights = weights / weights.sum()
        least = max(weights @ shifted.at(shifted.minimiser(weights @ shifted.a)), 0)
        if np.all(shifted.at(u) - least <= _TOLERANCE * units):
            return u
        size = max(float(np.linalg.norm(u)), 10 * size)  # bounds can hide how far the answer is
    raise StepFailed(_REJECTED)


def _call(
    cost: np.ndarray, constraints: _Quadratics, size: float, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve in z = u / size with s_k ≤ slack·e. Return u, the multipliers and each row's unit."""
    b, a, lower, upper = constraints
    rows = np.hstack([a * size, np.full((len(b), 2), [size**2, -slack])])
    units = np.maximum(constraints.units(size), slack)
    bounded = np.isfinite(lower) | np.isfinite(upper)
    z, multipliers = solve_cone_program(
        cost, rows / units[:, None], -b / units, lower[bounded] / size, upper[bounded] / size
    )
    return np.clip(z * size, lower, upper), np.maximum(multipliers, 0) / units, units
