"""Images from sinograms or counts."""
