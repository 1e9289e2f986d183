"""`python -m ssjax` is the `ssjax` command."""

from ssjax.cli import main

if __name__ == "__main__":
    main()
