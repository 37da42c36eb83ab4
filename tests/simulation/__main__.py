"""scripts/simulate: many seeds in a row, or the replay of one."""

import argparse
import math
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from simulation.run import STEPS_A_RUN, WEIGHTS, Run, kinds_on

# Its databases need not outlive the process, so they stay in memory where that is to be had.
_SCRATCH = "/dev/shm" if Path("/dev/shm").is_dir() else None


def simulate(seed, steps=STEPS_A_RUN, network="city", **weights):
    """`weights` makes some kinds of step more frequent than usual."""
    with tempfile.TemporaryDirectory(prefix="airlane-simulation-", dir=_SCRATCH) as folder:
        run = Run(seed, Path(folder), network)
        try:
            run.play(steps, **weights)
        except Exception as error:
            replay = f"scripts/simulate --seed {seed} --network {network}"
            error.add_note(f"at step {run.step}; to replay it: {replay}")
            raise
    return run


def network_of(seed):
    """Not every fourth, since the seed's remainders also pick the privacy and the layout."""
    return "older" if seed % 4 == seed // 4 % 4 else "city"


def require_every_kind(done, network):
    never = [kind for kind in kinds_on(network) if not done[kind]]
    assert not never, f"never succeeded: {never}"


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/simulate", description=sys.modules[__package__].__doc__
    )
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--steps", type=int, default=STEPS_A_RUN, help=f"{STEPS_A_RUN} to a seed")
    parser.add_argument(
        "--network",
        choices=WEIGHTS,
        help="older: three of the older layouts. If absent, three seeds in four play a city",
    )
    options, done, played = parser.parse_args(), defaultdict(Counter), Counter()
    for seed in range(options.seed, options.seed + math.ceil(options.steps / STEPS_A_RUN)):
        network = options.network or network_of(seed)
        run = simulate(seed, network=network)
        done[network] += run.done
        played[network] += 1
        print(f"seed {seed} is clean; its trace is {run.trace.hexdigest()[:16]}", flush=True)
    for network, counts in done.items():
        print(*(f"{network} {kind}: {counts[kind]:,}" for kind in kinds_on(network)), sep="\n")
        if played[network] >= 8:  # fewer may miss a kind by chance
            require_every_kind(counts, network)


if __name__ == "__main__":
    main()
