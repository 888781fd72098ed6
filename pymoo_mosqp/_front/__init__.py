"""The default method: where members start, and which points form the front. Begin with loop.py."""
