"""The `jaxpso` command."""

import re
import sys
import warnings
from collections.abc import Sequence

from jaxpso.cli.parser import make_parser

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    words = sys.argv[1:] if arguments is None else arguments
    # With a space in front, argparse does not take -5:5 or -1e3 for an option.
    options = make_parser().parse_args([re.sub(r"^(?=-\.?\d)", " ", word) for word in words])
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            return options.command(options) or 0
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
            print(f"jaxpso: error: {str(error) or type(error).__name__}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return _INTERRUPTED
