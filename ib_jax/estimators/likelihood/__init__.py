"""The likelihood of the conversion times, and what is built on it."""
