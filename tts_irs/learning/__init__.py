"""Learning the phases and prices with Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tts_irs.learning.data import ChannelDataModule
    from tts_irs.learning.module import IRSModule

__all__ = ["ChannelDataModule", "IRSModule"]


def __getattr__(name: str) -> Any:
    # Late, so that calibration and evaluation do not wait for Lightning to import.
    if name not in __all__:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{'module' if name == 'IRSModule' else 'data'}"), name)
