"""Running a study's cells: in this process, on an executor's workers, or among joined processes.

Read `tally.py` first, which every one of those ways runs.
"""
