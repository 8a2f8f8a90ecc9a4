"""What is shown in TensorBoard."""

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from tts_irs.units import watts_to_dbm


class PowerAndRates(Metric):
    """Mean power and each user's mean rate. `MeanMetric` would merge the users and hide a NaN."""

    full_state_update = False
    totals: Tensor
    batches: Tensor

    def __init__(self, users: np.ndarray) -> None:
        super().__init__(sync_on_compute=False)  # its inputs are already the same on every rank
        self.users = users
        self.add_state("totals", torch.zeros(len(users) + 1, dtype=torch.float64), "sum")
        self.add_state("batches", torch.tensor(0), "sum")

    def update(self, power: Tensor, rates: Tensor) -> None:
        self.totals += torch.cat([power[None], rates])
        self.batches += 1

    def compute(self) -> Tensor:
        """Power in W, then the rates in bit/s/Hz."""
        return self.totals / self.batches

    def flush(self, prefix: str, targets: np.ndarray) -> dict[str, float]:
        """The means since the last flush, by tag."""
        power, *rates = self.compute().tolist()
        self.reset()
        return {
            f"{prefix}/power_dbm": watts_to_dbm(power),
            f"{prefix}/worst_rate": min(rates),
            f"{prefix}/worst_shortfall": float(max(targets - rates)),
            **by_user(f"{prefix}/rate", self.users, rates),
        }


def by_user(tag: str, users: np.ndarray, values: list[float]) -> dict[str, float]:
    return {f"{tag}_user_{user + 1}": value for user, value in zip(users, values, strict=True)}


def phase_picture(phases: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The surface as an image (height, width, RGB), with the phase as a cyclic hue."""
    rows, columns = shape
    colours = np.ones((rows * columns, 3))
    colours[: len(phases)] = 0.5 + 0.45 * np.cos(phases[:, None] - 2 * np.pi * np.arange(3) / 3)
    zoom = max(1, 256 // max(shape))
    return colours.reshape(rows, columns, 3).repeat(zoom, 0).repeat(zoom, 1)
