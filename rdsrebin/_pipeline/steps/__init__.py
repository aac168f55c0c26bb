"""The steps that the jobs share, from opening the events to an image."""
