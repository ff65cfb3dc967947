"""The law that a NumPyro distribution's `sample` has.

NumPyro's `support`, `cdf` and `log_prob` are right for most simple families, but often not for
what is built from them. So `translating.law_of` takes a distribution apart, asks NumPyro only about
the simple families that our tests compare with `sample`, and combines the answers itself.
"""
