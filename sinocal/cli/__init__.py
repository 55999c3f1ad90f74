"""The command: a thin shell round the Python verbs."""

_INTERRUPTED = 130


def main() -> None:
    """Run the command line. Its imports take long enough for Ctrl-C to meet them."""
    try:
        from sinocal.cli.commands import app
        from sinocal.cli.terminal import run

        run(app)
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
