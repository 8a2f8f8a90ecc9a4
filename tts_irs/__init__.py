"""Two-timescale beamforming for intelligent reflecting surfaces."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tts_irs.policy import Policy

__version__ = "0.1.0"
__all__ = ["Policy", "__version__"]


def __getattr__(name: str) -> Any:
    # Late, so that `--help` and a mistyped setting do not wait for the numerical libraries.
    if name != "Policy":
        raise AttributeError(name)
    from tts_irs.policy import Policy

    return Policy
