"""The command: a thin shell round the Python verbs."""

from sinocal.cli.commands import app
from sinocal.cli.terminal import run


def main() -> None:
    """Run the command line."""
    run(app)
