"""The fastest alternatives that we could write, to measure the package against."""
