"""An estimator for delays of any shape, from sums of a fixed size."""
