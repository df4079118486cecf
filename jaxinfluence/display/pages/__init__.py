"""Writes the report's verdict as plain text and as one HTML file."""

from jaxinfluence.display.pages.reporting import Report, report

__all__ = ["Report", "report"]
