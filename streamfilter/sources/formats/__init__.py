"""Other people's records as plain values: maps, lists, numbers and text."""

from streamfilter.sources.formats.debezium import NumberOrBase64
from streamfilter.sources.formats.errors import RegistryDown, Unreadable
from streamfilter.sources.formats.keys import KEY_FORMATS, detect_key_format, key_decoder
from streamfilter.sources.formats.registry import Registry
from streamfilter.sources.formats.values import FORMATS, detect_format, value_decoder

__all__ = [
    "FORMATS",
    "KEY_FORMATS",
    "NumberOrBase64",
    "Registry",
    "RegistryDown",
    "Unreadable",
    "detect_format",
    "detect_key_format",
    "key_decoder",
    "value_decoder",
]
