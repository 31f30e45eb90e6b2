"""Joining the results of many fits."""
