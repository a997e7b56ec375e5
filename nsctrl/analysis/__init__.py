"""Evidence that a result is right: pyadjoint checks and optimality diagnostics."""
