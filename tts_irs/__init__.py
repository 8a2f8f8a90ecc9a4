"""Two-timescale beamforming for intelligent reflecting surfaces."""

__version__ = "0.1.0"
