"""From a front to a design: going on with a run, and its table and plot."""
