# STUB

__all__ = ["DeliveryOptions", "parse_keep"]
