"""A slot's beamformer and rate, reports, simulation, calibration and held-out scoring."""
