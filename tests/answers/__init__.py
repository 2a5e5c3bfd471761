"""A record of jel's answers to a wide set of calls, to show that a change altered none of them.

Run `python -m tests.answers before.json` on the old code, and then
`python -m tests.answers after.json --against before.json` on the new. The calls use only public
names, so they run on any checkout.
"""
