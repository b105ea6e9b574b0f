"""The dense fit of a few points, solved on the host so that nothing compiles.

It takes only the plain cases. Whatever calls for a warning or an error is left to `fit_exact`.
"""
