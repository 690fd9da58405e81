"""Objects of the caller: arrays, frames, labelled arrays and sparse matrices."""
