"""The adaptive loop, the approach to a level, and the rules for stopping."""
