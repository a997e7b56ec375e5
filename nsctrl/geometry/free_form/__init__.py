"""A wall that may take any form: how it can move, what stops it, and the mesh that follows it.

Every rank holds the whole mesh here and does the same work, which is small beside a solve.
"""
