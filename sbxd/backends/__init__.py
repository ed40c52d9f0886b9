"""Translations from a Plan to a runtime, behind one interface."""
