"""Runs the `cosmotap` command."""

import atexit
import gc
import os
import sys

from tapservice import __version__
from tapservice.errors import CosmotapError


def main() -> None:
    # Collecting garbage during the imports and again at exit took a sixth of a short command's time.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Otherwise OpenBLAS's idle threads spin for a tenth of a second in every process that imports numpy or scipy.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    os.environ["DJANGO_SETTINGS_MODULE"] = "tapservice.settings"
    arguments = sys.argv[1:]
    try:
        if arguments in (["--version"], ["version"]):
            print(__version__)
        elif arguments in ([], ["help"], ["--help"], ["-h"]):
            print(_overview())
        else:
            from django.core.management import execute_from_command_line

            execute_from_command_line(["cosmotap", *arguments])
    except KeyboardInterrupt:
        print("cosmotap: interrupted.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:
        # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (CosmotapError, OSError) as error:
        sys.exit(f"cosmotap: {error}")


def _overview() -> str:
    """List our own commands, without the dozens that Django brings."""
    import django
    from django.core.management import get_commands, load_command_class

    django.setup()
    own = {name: app for name, app in get_commands().items() if app.startswith(("tapservice", "ingest"))}
    lines = [f"  {name:<13} {load_command_class(app, name).help.splitlines()[0]}" for name, app in sorted(own.items())]
    return "\n".join(["Usage: cosmotap COMMAND [--help]", "", *lines])


if __name__ == "__main__":
    main()
