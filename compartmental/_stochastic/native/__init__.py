"""Whole people on the native engine.

A kernel takes runs through the `rows` of a table. In each, any event happens and then time passes: by one leap, or move
by move. Each run has a lane of a vector, and its own stream of random numbers, so the threads change nothing.
"""
