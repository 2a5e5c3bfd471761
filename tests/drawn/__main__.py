"""Run many draws, and count how they end. A finding is printed with the seed that repeats it."""

import argparse
import collections
import sys
import traceback

import jax
from tqdm import tqdm

from tests.drawn.subjects import SUBJECTS, outcome

parser = argparse.ArgumentParser("python -m tests.drawn", description=__doc__)
parser.add_argument("--subjects", nargs="+", choices=SUBJECTS, default=list(SUBJECTS))
parser.add_argument("--draws", type=int, default=1000, help="of each subject")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--further-peers", action="store_true", help="which the peers extra installs")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

findings = 0
for subject in arguments.subjects:
    counts = collections.Counter()
    seeds = range(arguments.first, arguments.first + arguments.draws)
    for seed in tqdm(seeds, subject, leave=False, disable=None):
        try:
            counts[outcome(subject, seed, arguments.further_peers)] += 1
        except Exception as error:
            counts["findings"] += 1
            print(f"{subject}, seed {seed}: {type(error).__name__}: {error}"[:300], flush=True)
            if arguments.draws == 1:
                traceback.print_exc()
    findings += counts["findings"]
    print(f"{subject}: {dict(counts.most_common())}", flush=True)
sys.exit(findings > 0)
