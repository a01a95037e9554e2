"""`python -m jaxmaint` is the `jaxmaint` command."""

from jaxmaint._cli import process

if __name__ == "__main__":
    raise SystemExit(process())
