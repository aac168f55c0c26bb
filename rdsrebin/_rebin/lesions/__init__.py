"""Gives back the lesions that the events show and a fit has smoothed away."""
