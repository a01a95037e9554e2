"""The command line that the case studies share."""

import argparse

import jax

import jaxmaint as jm


def run(main, description):
    """Call `main` with the path that the user gave, and report a bad file in one message."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", help="the records")
    try:
        main(parser.parse_args().path)
    except jm.ModelError as error:
        parser.exit(2, f"Error: {error}\nSee --help for the file that this study needs.\n")
