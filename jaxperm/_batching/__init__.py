"""Batch axes, lanes, devices and loops. No mathematics."""
