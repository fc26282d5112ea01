"""Whether to believe a calibration."""
