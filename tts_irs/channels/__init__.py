"""Where channels come from: scenarios, files and estimated statistics. NumPy only."""
