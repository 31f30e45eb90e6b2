"""Instruments, observing plans and mock data."""
