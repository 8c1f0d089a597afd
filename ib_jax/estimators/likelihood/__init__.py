"""The Poisson engine behind `fit`, `log_likelihood`, `attribute` and `advise`.

docs/method.md gives its equations, and says which file holds each.
"""
