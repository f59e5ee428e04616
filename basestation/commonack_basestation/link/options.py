# STUB

__all__ = ["LinkOptions"]
