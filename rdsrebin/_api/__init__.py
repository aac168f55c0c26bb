"""The Python interface that `rdsrebin` exports."""
