"""One SQP step for many members at once.

It knows neither why a member was started, nor where derivatives come from.
"""
