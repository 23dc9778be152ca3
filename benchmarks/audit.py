"""How often the default fit is wrong, and whether it says so, over seeded random small models.

    python benchmarks/audit.py [--models 300] [--first 0] [--workers 1] [--cache FOLDER]
    python benchmarks/audit.py --seeds 17 40 --verbose

Each fit is compared with the exact posterior, in its fixed effects, in 20 predictions on the link scale, and in its
hyperparameters on a log or logit scale. It is wrong if a median is off by over 0.3 sd, or the width of a 95% interval
by over 25%. A model's line shows its worst quantity, the error of its log evidence, and its findings, with "!" after
the serious ones. A "?" marks a verdict that the reference's own Monte Carlo error could change.

The references take nearly all the time, so keep them with --cache. To study one model, put this folder on the path:

    from auditing.models import case
    one = case(17)  # one.model, one.data, one.new
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from auditing.judging import judge, totals
from auditing.models import case
from auditing.reference import SECONDS, SIZE, reference

from spdekit.assembly.binding import bind
from spdekit.errors import SpdekitError
from spdekit.linalg import blas_threads
from spdekit.model import blueprint_of


def cached(one, folder):
    """The stored reference of a case. None if there is none, or if it is for other data or another latent field."""
    if folder is None or not (path := folder / f"{one.seed}.json").exists():
        return None
    stored, size = json.loads(path.read_text()), bind(blueprint_of(one.model), one.data).problem.n
    if (stored["fingerprint"], stored["latent_values"]) == (one.fingerprint, size):
        return stored
    print(f"{one.seed:4} has a stale reference.", flush=True)
    return None


def computed(one, options):
    """A new reference, which is stored if there is a cache."""
    start = time.process_time()
    exact = reference(one.model, one.data, one.new, seed=one.seed, size=options.size, seconds=options.seconds)
    exact |= {"fingerprint": one.fingerprint, "seconds": time.process_time() - start}
    if options.cache is not None:
        options.cache.mkdir(parents=True, exist_ok=True)
        draft = options.cache / f"{one.seed}.draft"  # so that another run never reads half a file
        draft.write_text(json.dumps(exact))
        draft.replace(draft.with_suffix(".json"))
    return exact


def audit(options, seed):
    """The verdict on one model, or None if it has no reference."""
    with blas_threads(1), warnings.catch_warnings(record=True):
        one = case(seed)
        exact = None if options.again else cached(one, options.cache)
        if exact is None and not options.cached_only:
            try:
                exact = computed(one, options)
            except (ValueError, ArithmeticError, SpdekitError) as error:  # a long run should outlive one bad model
                print(f"{seed:4} has no reference: {error!r}", flush=True)
        return None if exact is None else judge(one, exact)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=300, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of --models and --first")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the references")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--cached-only", action="store_true", help="pass over the seeds that the cache lacks")
    which.add_argument("--again", action="store_true", help="replace the cached references")
    parser.add_argument("--size", type=int, default=SIZE, help="the effective size wanted of a new reference")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="about the most work for a new reference")
    parser.add_argument("--verbose", action="store_true", help="print every quantity of every model")
    options = parser.parse_args()
    if options.cached_only and options.cache is None:
        parser.error("--cached-only needs --cache")
    return options


def main():
    options = arguments()
    seeds = options.seeds or range(options.first, options.first + options.models)
    if options.cached_only:
        seeds = [seed for seed in seeds if (options.cache / f"{seed}.json").exists()]
    verdicts = []
    with ProcessPoolExecutor(options.workers) as pool:
        for verdict in filter(None, (pool.map if options.workers > 1 else map)(partial(audit, options), seeds)):
            verdicts.append(verdict)
            print(verdict, flush=True)
            if options.verbose and verdict.table is not None:
                print(verdict.table.to_string(float_format="{:.4g}".format))
                print({key: value for key, value in verdict.reference.items() if key != "quantities"}, "\n")
    print(f"\n{totals(verdicts)}")
    if unjudged := sorted(set(seeds) - {verdict.seed for verdict in verdicts}):
        print("Not judged, for want of a reference:", *unjudged)


if __name__ == "__main__":
    main()
