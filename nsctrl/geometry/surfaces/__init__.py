"""Surfaces of flat triangles, as scans and STL files have them: closed, remeshed and filled.

They are plain arrays on one rank. Netgen's own mesher of STL surfaces is not used, since it cannot
keep a border between two named parts that join smoothly.
"""
