"""Runs scripts in processes of their own, without the seconds that each would spend importing.

For each path on its input it forks, runs that script, and prints the exit code. It has imported the
package, but not BoTorch, and has computed nothing.
"""

import gc
import os
import runpy
import sys
import traceback
from pathlib import Path

import torch._dynamo  # noqa: F401  (torch's optimisers import it at first use)

import sampletgp_torch  # noqa: F401


def run(script):
    """The exit code. The script works in its own folder, and its output goes to files there."""
    os.chdir(script.parent)
    sys.path[0] = str(script.parent)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT, 0o600), descriptor)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        raise
    return 0


def serve():
    gc.freeze()  # or each child's collector would touch, and so copy, every page
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        code = 1
        try:
            code = run(Path(line.rstrip("\n")))
        except BaseException:
            traceback.print_exc()
        finally:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)


if __name__ == "__main__":
    serve()
