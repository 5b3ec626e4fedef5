from halfwidth._resampling.streams.bootstrap_stream import bootstrap_stream

__all__ = ["bootstrap_stream"]
