"""Private: the targets of the default sampler, which draws the surfaces in one block. Start at `_base.py`."""
