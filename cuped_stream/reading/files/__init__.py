"""Files as people save them, turned into batches or messages. docs/files.md lists what is understood."""

from cuped_stream.reading.files.reader import read_batches, read_messages
from cuped_stream.reading.files.request import FileOptions

__all__ = ["FileOptions", "read_batches", "read_messages"]
