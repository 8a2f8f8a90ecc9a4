"""What beamformers cost and what they buy. NumPy arrays and torch tensors both work."""

import math

from tts_irs.arrays import Array, abs2, identity, namespace

LN2 = math.log(2)


def sinr(h: Array, w: Array) -> Array:
    """SINR (...,K) of beamformers w (...,K,M), in √W, on channels h (...,K,M) over unit noise."""
    heard = abs2(h.conj() @ w.mT)  # [k, j]: power of beam j at user k
    own = identity(heard.shape[-1], heard)
    return (heard * own).sum(-1) / ((heard * (1 - own)).sum(-1) + 1)


def rates(h: Array, w: Array) -> Array:
    """Rates (...,K) in bit/s/Hz."""
    return namespace(h).log1p(sinr(h, w)) / LN2


def power(w: Array) -> Array:
    """Transmit power (...) in watts."""
    return abs2(w).sum((-2, -1))
