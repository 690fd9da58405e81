"""Speed, memory and accuracy, each measured beside its peers in one run."""
