"""What one batch says about the objective and the constraints."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tts_irs.errors import InputError


class Estimate(NamedTuple):
    """The values of I functions, objective first, and their derivatives."""

    values: Tensor  # (I,)
    jacobians: Sequence[Tensor]  # one (I, *param.shape) for each parameter, in group order


def jacobians(values: Tensor, params: Iterable[Tensor]) -> list[Tensor]:
    """∂values/∂param by autograd: one (I, *param.shape) tensor for each parameter.

    It is zero for a parameter that is frozen or unused. The graph is kept; `.grad` is not touched.
    """
    _check_values(values)
    params = list(params)
    live = [index for index, param in enumerate(params) if param.requires_grad]
    if not values.requires_grad or not live:
        raise InputError(
            "the values have no graph to the parameters: "
            "compute them with gradients enabled, or return an Estimate"
        )
    result = [param.new_zeros(len(values), *param.shape) for param in params]
    inputs = [params[index] for index in live]
    for row, seed in enumerate(torch.eye(len(values), dtype=values.dtype, device=values.device)):
        gradients = torch.autograd.grad(values, inputs, seed, retain_graph=True, allow_unused=True)
        for index, gradient in zip(live, gradients, strict=True):
            if gradient is not None:
                result[index][row] = gradient
    return result


def as_estimate(result: Tensor | Estimate, params: Sequence[Tensor]) -> Estimate:
    """A closure's result, with its Jacobians taken or their shapes checked."""
    if not isinstance(result, Estimate):
        return Estimate(result, jacobians(result, params))
    _check_values(result.values)
    expected = [(len(result.values), *param.shape) for param in params]
    shapes = [tuple(jacobian.shape) for jacobian in result.jacobians]
    if shapes != expected:
        raise InputError(f"Estimate.jacobians must have the shapes {expected}, got {shapes}")
    return result


def _check_values(values: object) -> None:
    expected = "the values must be a real tensor of shape (I,), objective first"
    if not isinstance(values, Tensor):
        raise InputError(f"{expected}, got {type(values).__name__}")
    if values.ndim != 1 or not len(values) or not values.is_floating_point():
        raise InputError(f"{expected}, got {values.dtype} of shape {tuple(values.shape)}")
