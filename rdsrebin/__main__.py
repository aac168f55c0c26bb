"""`python -m rdsrebin` is the `rdsrebin` command."""

from rdsrebin._cli import main

if __name__ == "__main__":
    main()
