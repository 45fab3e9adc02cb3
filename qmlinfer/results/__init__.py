"""The formats of results: chains, band powers and SACC, and a description of any file."""
