"""The benchmark: the hub beside a bare relay, as ratios in one run."""
