"""The gridded inputs: sensitivity, attenuation, randoms and scatter, phantoms and true sinograms."""
