"""A torch optimizer for stochastic problems with constraints. It knows nothing of radio."""

from tts_irs.optim.cssca import CSSCA
from tts_irs.optim.estimate import Estimate, jacobians
from tts_irs.optim.options import Schedule

__all__ = ["CSSCA", "Estimate", "Schedule", "jacobians"]
