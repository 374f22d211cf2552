"""The `socfw` command."""

import sys
from typing import NoReturn

from ..errors import SocfwError
from ..interrupts import follows_interruption
from ..writing import NO_ROOM, cannot_write
from .streams import discard, guarded_errors, guarded_output

_INTERRUPTED = 130  # as a shell reports Ctrl-C


def main() -> None:
    with guarded_errors():
        try:
            with guarded_output():
                from .commands import app

                app(prog_name="socfw")
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED)
        except SocfwError as error:
            _fail(str(error))
        except BrokenPipeError:
            discard(sys.stdout)
            sys.exit(1)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            _fail(cannot_write(error.filename or "a temporary file", error))
        except Exception as error:
            if not follows_interruption(error):
                raise
            sys.exit(_INTERRUPTED)


def _fail(message: str) -> NoReturn:
    from .output import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(2)
