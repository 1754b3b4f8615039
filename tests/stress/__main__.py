"""Search for faults on random problems, against dense Cholesky. The exit status is 1 on any."""

import argparse
import collections
import faulthandler
import gc
import itertools
import multiprocessing
import os
import secrets
import sys
import traceback
from multiprocessing.connection import wait

import torch
from threadpoolctl import threadpool_limits

from sampletgp_torch import SampletGP

from .kernels import FAMILIES
from .known import KNOWN
from .problems import Problem, family_of
from .routes import ROUTES, step
from .trial import Outcome, Trial, chosen_routes

_GROUPS = sorted({route.group for route in ROUTES.values()})
_STUCK = 600  # seconds on the wall for one route, compiling included, before its process ends


def _parse(arguments):
    parser = argparse.ArgumentParser(prog="make stress", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, help="replay one seed, and print every route")
    add("--seeds", default="50", help="FIRST:STOP, or how many fresh ones (default: 50)")
    add("--routes", default=",".join(_GROUPS), help=f"some of {', '.join([*_GROUPS, *ROUTES])}")
    add("--kernels", help=f"only seeds that draw some of {', '.join(FAMILIES)}")
    add("--jobs", type=int, default=1, help="processes, each with one thread")
    add("--timeout", type=float, default=10, help="CPU seconds for a call, or three times dense's")
    add("--verbose", action="store_true", help="print every route")
    options = parser.parse_args(arguments)
    if unknown := set(options.routes.split(",")) - {*_GROUPS, *ROUTES}:
        parser.error(f"there is no route {', '.join(sorted(unknown))}; --help lists them")
    numbers = options.seeds.split(":")
    if len(numbers) > 2 or not all(number.isdigit() for number in numbers):
        parser.error(f"--seeds must be like 1000:1200 or 200, not {options.seeds}")
    if options.seed is not None:
        options.seeds, options.verbose = range(options.seed, options.seed + 1), True
    elif len(numbers) == 2:
        options.seeds = range(*map(int, numbers))
    else:
        first = secrets.randbelow(10**8)
        options.seeds = range(first, first + int(numbers[0]))
    if options.kernels and options.seed is None:
        if unknown := set(options.kernels.split(",")) - set(FAMILIES):
            parser.error(f"there is no kernel {', '.join(sorted(unknown))}; --help lists them")
        pool = options.seeds if len(numbers) == 2 else itertools.count(options.seeds.start)
        drawn = (seed for seed in pool if family_of(seed) in options.kernels.split(","))
        options.seeds = list(itertools.islice(drawn, len(options.seeds)))
    if not options.seeds or options.jobs < 1 or options.timeout <= 0:
        parser.error("give at least one seed and one job, and a positive timeout")
    return options


def _work(pipe, options):
    """For each seed, send each route's name as it starts, its `Outcome`, and at last `None`."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    x = torch.rand(50, 1, dtype=torch.float64)
    step(SampletGP(x, x[:, 0]))  # torch imports modules at its first backward pass
    gc.freeze()
    while (seed := pipe.recv()) is not None:
        problem, trial = Problem(seed), None
        for name in chosen_routes(problem, options.routes.split(",")):
            pipe.send(name)
            faulthandler.dump_traceback_later(_STUCK, exit=True)
            try:
                trial = trial or Trial(problem, options.timeout)
                pipe.send(trial.judge(name))
            except Exception as error:
                traceback.print_exc()
                pipe.send(Outcome(name, "fault", f"the search itself failed: {error!r}"))
        faulthandler.cancel_dump_traceback_later()
        pipe.send(None)


def _search(options):
    """Yields seeds with outcomes. A process that crashes or is stuck is a fault."""
    context, seeds = multiprocessing.get_context("fork"), iter(options.seeds)
    busy, routes = {}, {}

    def assign(pipe=None, process=None):
        seed = next(seeds, None)
        if pipe is None and seed is not None:
            pipe, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, options), daemon=True)
            process.start()
            theirs.close()
        if pipe is not None:
            pipe.send(seed)
            if seed is None:
                process.join()
            else:
                busy[pipe] = process, seed

    for _ in range(options.jobs):
        assign()
    while busy:
        for pipe in wait(list(busy)):
            process, seed = busy[pipe]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                del busy[pipe]
                process.join()
                detail = f"its process crashed or was stuck (exit code {process.exitcode})"
                yield seed, Outcome(routes.get(seed, "setup"), "fault", detail)
                assign()
                continue
            if message is None:
                del busy[pipe]
                assign(pipe, process)
            elif isinstance(message, Outcome):
                yield seed, message
            else:
                routes[seed] = message


def _replay(seed, route, names):
    """Routes of prediction share a model, so the others may have had a part in a fault."""
    groups = {name: each.group for name, each in ROUTES.items()}
    if groups.get(route) == "prediction":
        names = [name for name in names if groups.get(name, name) == "prediction"]
    elif route in groups:
        names = [route]
    return f'make stress ARGS="--seed {seed} --routes {",".join(names)}"'


def main(arguments=None):
    options = _parse(arguments)
    print(f"Seeds {options.seeds[0]}:{options.seeds[-1] + 1}, routes {options.routes}", flush=True)
    seeds, seconds = collections.defaultdict(list), 0.0
    for seed, (route, verdict, detail, spent) in _search(options):
        if verdict == "fault" and (seed, route) in KNOWN:
            verdict, detail = "known", f"{detail} ({KNOWN[seed, route]})"
        seeds[verdict].append(seed)
        seconds += spent
        line = f"seed {seed} [{Problem(seed)}] {route}, {spent:.1f} s: {detail}"
        if verdict == "fault":
            print(f"FAULT {line} | {_replay(seed, route, options.routes.split(','))}", flush=True)
        elif options.verbose or verdict in ("announced", "known"):
            print(verdict, line, flush=True)
    total = os.times().children_user + os.times().children_system
    print(
        f"\n{len(options.seeds)} seeds in {total:.0f} CPU s, {seconds:.0f} of them the package's."
    )
    for verdict in ("right", "skipped", "announced", "known", "fault"):
        which = sorted(set(seeds[verdict])) if verdict != "right" else []
        listed = f", at seeds {' '.join(map(str, which))}" if which else ""
        print(f"{verdict}: {len(seeds[verdict])} routes{listed}")
    return int(bool(seeds["fault"]))


if __name__ == "__main__":
    sys.exit(main())
