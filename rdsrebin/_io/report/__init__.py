"""report.png. Importing these modules loads Matplotlib."""
