"""Loop closure: places seen before, and the drift that they show. See docs/loop-closure.md.

W is the window's frame, which drifts. A is the atlas's, which the places hold still, and in which the
estimator publishes.
"""
