"""Record the answers, and compare them with an earlier record."""

import argparse
import json
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.answers.calls import GROUPS
from tests.answers.records import differences, record_of_group


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.answers", description=__doc__)
    parser.add_argument("record", type=Path, help="the JSON file to write")
    parser.add_argument("--against", type=Path, help="an earlier record to compare with")
    parser.add_argument("--only", default="", help="a pattern for the groups of calls to make")
    options = parser.parse_args()

    groups = [name for name in GROUPS if re.search(options.only, name)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        record = dict(zip(groups, pool.map(record_of_group, groups), strict=True))
    options.record.write_text(json.dumps(record))
    calls = [(group, name) for group in record for name in record[group]]
    refused = sum("error" in record[group][name] for group, name in calls)
    print(f"{len(calls):,} calls, of which {refused} were refused")
    if options.against is None:
        return 0

    earlier = json.loads(options.against.read_text())
    identical = changed = 0
    for group, name in calls:
        old, new = earlier[group][name], record[group][name]
        identical += json.dumps(old) == json.dumps(new)
        if found := list(differences(old, new)):
            changed += 1
            print(f"{group}: {name}", *found[:3], sep="\n    ")
    print(f"{identical:,} are identical to the last bit, and {changed} changed beyond rounding")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main())
