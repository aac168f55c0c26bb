"""The jobs behind the commands: settings in, results out."""
