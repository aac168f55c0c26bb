"""The result folder: its files, how they are written and read, and how one result safely replaces another."""
