"""Limits that users declare on a model."""
