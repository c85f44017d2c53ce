"""Private: classes and compositions, which are fitted as a sequence of steps that each have one outcome."""
