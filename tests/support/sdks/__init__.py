"""Capturing what the vendors' SDKs send. tests/samples/sdks/README.md says how."""
