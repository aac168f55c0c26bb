"""The measurement model: sensitivity, attenuation and background on lines of response (LORs)."""
