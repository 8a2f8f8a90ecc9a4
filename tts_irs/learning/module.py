"""The method: θ and λ as parameters, the unfolded WMMSE as the forward pass, and CSSCA's steps.

    minimise over θ, λ   E Σ‖w_k‖²   subject to   E r_k ≥ R_k,   where   w = WMMSE(h(θ), λ)

Each step measures these K+1 functions and their derivatives on a batch of slots (`_measure`). CSSCA
averages them, solves its convex surrogate and moves θ and λ (`optim/cssca.py`). A *start* is one
pair of θ and λ: the paper has one (`starts/paper.py`), and by default several race.

The base classes hold no part of the method: `Lifecycle` begins and ends a fit, `Scoring` validates,
tests and predicts, and `State` saves and loads.
"""

from functools import partial

from torch import Tensor

from tts_irs.channels.draws import Batch
from tts_irs.learning.lifecycle import Lifecycle
from tts_irs.learning.starts.start import Start
from tts_irs.optim import CSSCA


class IRSModule(Lifecycle):
    """Learns the phases θ and the prices λ. Fit it with a `ChannelDataModule`.

    Several starts train side by side on the same batches, and the losers drop out. With no
    `max_steps` in the Trainer, training stops when the result has settled.

    Args:
        sizes: N, M and K, as in `ChannelDataModule.sizes`.
        surface: a `Surface` of your own, in place of the one that the settings describe.
        settings: the keys of a config's `model` section. `objective` may also be an `Objective`.
    """

    def forward(self, h: Tensor, prices: Tensor | None = None) -> Tensor:
        """Beamformers w in √W, by WMMSE layers. Override it to try another precoder.

        Args:
            h: effective channels (S,K,M) or (S,K,U,M) over unit noise; w has the same shape.
            prices: λ, (K,) or (S,K), in W per bit/s/Hz. w should make Σ‖w‖² − λ·r small. Without
                them, h holds all users, and the training prices apply.
        """
        if prices is None:
            return self._at_training_prices(h)
        return self._wmmse.forward(h, prices)

    _built_in_forward = forward  # while `forward` is this, compiled code may stand in for it

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        batch = batch.for_users(self.goal.users)
        for start, optimizer in self._running_starts():
            self._step(start, optimizer, partial(self._measure, start, batch))  # CSSCA
        self._after_step(batch_idx)

    def _measure(self, start: Start, batch: Batch) -> list[Tensor]:
        """What this batch says about the objective and its constraints, and their derivatives."""
        phases = start.phases.expand(len(self.goal.users), -1)  # to tell each user's gradient
        reflection = self.goal.reflection(phases)  # the surface: from θ to coefficients
        h = self.goal.in_turn(batch.observe(reflection))  # h^H = h_r^H Θ G + h_d^H
        slots = self._priced(start, h)  # the paper takes λ as it is; the default refits it
        w = self(*slots.inputs)  # the forward pass, at h and λ
        power, rates = slots.outcome(w)
        functions = slots.objective(power, rates)  # the objective: P, then each R_k − r_k

        self._note(start, power, rates)
        return start.differentiate(functions, phases, slots)

    def configure_optimizers(self) -> list[CSSCA]:
        return [self.start(i).optimizer(self._origin(i)) for i in range(len(self.starts))]
