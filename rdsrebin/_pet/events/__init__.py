"""From a source of events to a stream of frames and folds, and sums over it."""
