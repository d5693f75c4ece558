"""Recognise a library's objects without importing it."""

import sys
from typing import Any


def is_from(value: Any, package: str, name: str) -> bool:
    # Nobody holds one of a package's objects without having imported it.
    return package in sys.modules and isinstance(value, getattr(sys.modules[package], name, ()))
