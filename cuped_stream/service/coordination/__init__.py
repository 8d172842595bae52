"""What the workers share through the compacted topics. docs/formats.md describes the records."""
