"""The course of a fit: where the starts begin, their race, when it stops, and its finish."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tts_irs.channels.draws import Observation
from tts_irs.channels.pools import Purpose
from tts_irs.errors import InputError
from tts_irs.learning import own_parts
from tts_irs.learning.data import ChannelDataModule
from tts_irs.learning.finishing import finish
from tts_irs.learning.savers import save_finished
from tts_irs.learning.scoring import Scoring
from tts_irs.learning.slots import Slots
from tts_irs.learning.starts.first_points import first_points
from tts_irs.learning.starts.race import EARLY_LEAST, MOST_STEPS, SMALL_SAMPLE_UNTIL
from tts_irs.learning.starts.sifting import sifted_count
from tts_irs.learning.starts.start import Origin, Start
from tts_irs.learning.threads import few_threads
from tts_irs.optim import CSSCA, Estimate
from tts_irs.pricing.calibration import Team
from tts_irs.pricing.design import Design
from tts_irs.pricing.fit import judge_all
from tts_irs.pricing.problem import Problem
from tts_irs.settings.run import PAPER_STEPS


class Lifecycle(Scoring):
    # The beginning

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ChannelDataModule):
            raise InputError("use this module with a ChannelDataModule")
        if data.sizes != self.sizes:
            raise InputError(f"the module is for {self.sizes}, but the data have {data.sizes}")
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError('Apple\'s MPS has no float64: give the Trainer accelerator="cpu"')
        self._problem = Problem.of(self.settings, data.draws, self._own_parts())
        self.goal, self._rule, self._has_ended = self._problem.goal, None, False
        self.monitor.forget_means()
        if stage == "fit":
            own_parts.warn_of_untrained(self)

    def _begin(self) -> None:
        if self._steps is None:
            with few_threads(self.sizes):
                points = first_points(self.problem.narrow, self.settings, len(self.starts))
            for index, point in enumerate(points):
                self.start(index).begin(*point)
            self._steps = 0

    def _origin(self, index: int) -> Origin:
        count, warm = len(self.starts), int(self.settings.warm_start is not None)
        if index < warm:
            return "warm"
        return "cold" if index < count - sifted_count(self.goal, count - warm) else "sifted"

    def on_train_start(self) -> None:
        self.design, step, every = None, self.global_step, self.trainer.val_check_interval
        self._begin()
        if step == 0:  # a new Trainer counts afresh, also where the module has trained before
            self.race.scores, self.monitor.history = [], []
            if len(self.race.alive) > EARLY_LEAST and not self.settings.is_paper:
                self._compare(step)
        if step == 0 or (type(every) is int and step % every == 0):
            self._validate_unasked()

    # A step

    def _running_starts(self) -> Iterator[tuple[Start, CSSCA]]:
        for index in self.race.alive:
            # Lightning counts each step through its wrapper, so only the leader takes that way.
            found: Any = self.optimizers(use_pl_optimizer=index == self.race.leader)  # type: ignore[call-overload]
            yield self.start(index), found[index] if isinstance(found, list) else found

    def _step(self, start: Start, optimizer: CSSCA, measure: Callable[[], list[Tensor]]) -> None:
        """One step of CSSCA, on the mean of what the ranks measure."""

        def estimate() -> Estimate:
            try:
                parts = measure()
            except (np.linalg.LinAlgError, torch.linalg.LinAlgError):
                # As NaN, so that every rank's optimizer counts a failed step.
                shapes = start.shapes(self.goal.objective)
                parts = [start.phases.new_full(shape, torch.nan) for shape in shapes]
            if self.trainer.world_size > 1:  # DDP does not synchronise `autograd.grad`
                mean = self.trainer.strategy.reduce(torch.cat([part.ravel() for part in parts]))
                pieces = mean.split([part.numel() for part in parts])
                parts = list(map(Tensor.view_as, pieces, parts))
            return start.estimate(parts, optimizer)

        with few_threads(self.sizes):
            optimizer.step(estimate)

    def _priced(self, start: Start, h: Observation) -> Slots:
        slots = start.priced(h, self.problem)
        self._rule = slots.rule
        return slots

    def _note(self, start: Start, power: Tensor, rates: Tensor) -> None:
        if start is self.start(self.race.leader):
            self.monitor.training_means.update(power.detach(), rates.detach())

    def _after_step(self, batch_idx: int) -> None:
        trainer, step = self.trainer, self.global_step
        self._steps = step
        if self.race.is_due(step):
            self._compare(step)
        ends_epoch = batch_idx + 1 == trainer.num_training_batches
        ends_epochs = ends_epoch and trainer.current_epoch + 1 == trainer.max_epochs
        is_last = ends_epochs or self.stop_reason(step) is not None
        point = self.start(self.race.leader).point()
        self.monitor.after_step(self, self.problem, self.race, point, is_last)
        if is_last:  # now, since a checkpoint of this step should hold the finished design
            trainer.should_stop = True
            self._finish()

    def _compare(self, step: int) -> None:
        self.race.record(step, self._standings(), self.goal.objective)

    def _standings(self) -> dict[int, float]:
        slots = 4096 if (self._steps or 0) <= SMALL_SAMPLE_UNTIL else 8192
        points = [self.start(index).point() for index in self.race.alive]
        verdicts = judge_all(self.problem.narrow, Purpose.VALIDATE, points, slots)
        return {index: each.loss for index, each in zip(self.race.alive, verdicts, strict=True)}

    # The end

    def stop_reason(self, step: int) -> str | None:
        """Why training stops at this step, if it does."""
        trainer = self.trainer
        if (limit := trainer.max_steps) >= 0:
            return f"it reached trainer.max_steps = {limit}" if step >= limit else None
        if step < (trainer.min_steps or 0) or trainer.current_epoch < (trainer.min_epochs or 0):
            return None
        return self.settled_reason(step)

    def settled_reason(self, step: int) -> str | None:
        """The same, when no number of steps was asked for."""
        if self.settings.is_paper:
            return f"it took the paper's {PAPER_STEPS} steps" if step >= PAPER_STEPS else None
        if self.race.has_settled(step, self.goal.objective):
            what = "power" if self.goal.objective.name == "power" else "objective"
            return f"the validation {what} had settled"
        return f"it reached the limit of {MOST_STEPS} steps" if step >= MOST_STEPS else None

    def on_train_end(self) -> None:
        if self.design is None:  # a callback stopped it
            self._finish()
        save_finished(self.trainer)
        self._has_ended = True

    def on_fit_end(self) -> None:
        if not self._has_ended:  # resumed with no steps left; the rounding may have changed
            self.design = None
            self._validate_unasked()
            self._finish()
            save_finished(self.trainer)

    def _finish(self) -> Design:
        """Choose the winner, round its phases and calibrate its prices."""
        strategy, problem = self.trainer.strategy, self.problem

        def total(values: np.ndarray) -> np.ndarray:
            tensor = torch.from_numpy(values).to(strategy.root_device)
            return strategy.reduce(tensor, reduce_op="sum").numpy(force=True)

        self.winner = self.race.leader
        if len(self.race.alive) > 1:  # the race is left as it is, so that it can be resumed
            standings = self._standings()
            self.winner = min(standings, key=standings.__getitem__)
        team = Team(self.global_rank, self.trainer.world_size, total)
        point = self.start(self.winner).point()
        self.design = design = finish(problem, self.settings, *point, self._steps or 0, team)
        if self._own_parts().names:
            own_parts.warn_if_missed(problem, design)
        return design
