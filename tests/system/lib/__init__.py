"""Modules that the system checks share."""
