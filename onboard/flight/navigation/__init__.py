"""Knowing where home is and whether we can reach it, when GPS is absent or false, or vision has gone.

Level places and velocities are complex numbers here: east + i north.
"""
