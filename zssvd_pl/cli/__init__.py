"""The `zssvd` command. Nothing heavy is imported until a command needs it."""

import errno
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata

from zssvd_pl.cli import usage
from zssvd_pl.errors import Unmet, ZSSVDError, first_line, suggestion

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_SEED = "PL_GLOBAL_SEED"  # which --seed_everything sets
_LOST_PEER = ("Connection closed by peer", "Connection reset by peer", "Broken pipe")


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a model may write what the terminal cannot show
    log, handler = logging.getLogger("zssvd_pl"), logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate, seed = False, os.environ.get(_SEED)
    try:
        _dispatch(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except ZSSVDError as error:
        print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
        raise SystemExit(3 if isinstance(error, Unmet) else 1) from None
    except KeyboardInterrupt:  # within a run, its callback has said more
        print("Interrupted. Files that were finished are intact, and no other is left.", file=sys.stderr)
        raise SystemExit(130) from None
    except OSError as error:
        if error.errno not in _DISK_ERRORS:
            raise
        print(f"error: {error}. Free disk space or choose another folder; finished files are intact.", file=sys.stderr)
        raise SystemExit(1) from None
    except RuntimeError as error:
        if not any(sign in str(error) for sign in _LOST_PEER):
            raise
        print(f"error: Another rank has failed; see its message. ({first_line(error)})", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        os.environ.pop(_SEED, None) if seed is None else os.environ.update({_SEED: seed})
        log.removeHandler(handler)
        log.propagate = True


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(usage.overview())
        return
    if arguments[0] in ("-V", "--version"):
        print(f"zssvd_pl {metadata.version('zssvd_pl')}")
        return
    command, *rest = arguments
    if command not in usage.COMMANDS:
        hint = suggestion(command, list(usage.COMMANDS)) or " To begin: zssvd compress MODEL --for RUNTIME"
        raise ZSSVDError(f"Unknown command {command!r}.{hint}")
    if "-h" in rest or "--help" in rest:
        print(usage.command_help(command))
        return
    from zssvd_pl.cli import parser
    from zssvd_pl.runtime.quiet import quiet_libraries

    # Only the commands that need Lightning import it, and with it matplotlib. It sets its loggers' levels then.
    home = import_module(f"zssvd_pl.{usage.HOMES.get(command, 'cli.fit')}")
    rest = ["--help" if argument == "--help=all" else argument for argument in rest]
    with quiet_libraries():
        if command in usage.TRAINER_COMMANDS:
            home.run(command, rest)
        elif command == "compare":
            print(found := parser.call(home.compare, ["--output=compare.html", *rest], ["dense", "models"]))
            if found.unmet:
                raise Unmet(" ".join(found.unmet))
        elif command == "table":
            print(parser.call(home.table, rest, ["runs"]))
        else:
            parser.call(getattr(home, command), rest)
