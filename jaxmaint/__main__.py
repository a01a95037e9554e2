"""`python -m jaxmaint` is the `jaxmaint` command."""

from jaxmaint._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
