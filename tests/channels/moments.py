"""Second moments of links and of their samples."""

import numpy as np


def moment(samples):
    flat = samples.reshape(len(samples), -1)
    return flat.T @ flat.conj() / len(flat)


def covariance(link):
    """Exact, since a link is linear in its normals."""
    return link.rank * moment(link.realise(np.eye(link.rank)) - link.mean)


def error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)
