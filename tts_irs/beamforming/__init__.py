"""Beamformers for one slot, on channels divided by the noise amplitude."""
