"""Files in and out: readers, result folders, exports and figures."""
