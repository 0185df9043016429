"""Latent classes. The model takes two forms.

EM searches from many starts in a mixture (`em`, `mixture`). Its best mode is restated as a chain of
regressions, and finished by Newton's method (`problem`). Estimates and standard errors come from
the chain (`implied`), and tests of fit from the mixture (`goodness`).
"""
