"""The chain rule from the received amplitudes h[k]^H w_j back to the surface."""

import numpy as np

from tts_irs.channels.types import Channels


def reflection_gradient(
    channels: Channels, h: np.ndarray, w: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """z (S,N) such that Σ_kj weights[k,j] |h[k]^H w_j|² changes by Re(z·d exp(jθ)) at fixed w.

    h (S,K,M) is the effective channel at θ, and `weights` (S,K,K) is real.
    """
    return channels.pull_back(2 * (weights * (h @ w.conj().mT)) @ w)


def phase_gradient(z: np.ndarray, reflection: np.ndarray) -> np.ndarray:
    """The same derivative by θ, at `reflection` = exp(jθ)."""
    return -(z * reflection).imag
