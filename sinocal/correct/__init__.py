"""Use a calibration: align, erase, reconstruct."""
