"""Baselines, sweeps, figures and reports."""
