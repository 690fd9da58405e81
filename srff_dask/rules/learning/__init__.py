"""Rules whose scales, curves and nodes are fitted to a target, on a sample in memory."""
