"""The compiled kernel, if it was built and COMMONACK_PURE_PYTHON doesn't turn it off.

Its functions give the same bytes as the Python beside their callers, which is the reference.

Attributes:
    in_use: whether `native` may be called.
    absence: if not, the reason.
"""

try:
    import commonack._kernel as native
except ImportError as error:
    in_use = False
    absence = "it was not built" if isinstance(error, ModuleNotFoundError) else str(error)
else:
    in_use, absence = True, ""

__all__ = ["absence", "in_use", "native"]
