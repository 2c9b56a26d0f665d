"""`python -m covlike_cobaya` is the `covlike` command."""

from covlike_cobaya.commands.main import main

if __name__ == "__main__":
    raise SystemExit(main())
