"""`python -m sinocal` is the command."""

from sinocal.cli import main

if __name__ == "__main__":
    main()
