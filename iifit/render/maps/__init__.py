"""Magnification maps of fields of stars."""
