"""The `socfw` command."""

import os
import sys

from ..errors import SocfwError


def main() -> None:
    from .commands import app

    try:
        app(prog_name="socfw")
    except SocfwError as error:
        from .output import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
