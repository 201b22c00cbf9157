"""What all objects share: reading a property by its number."""

from abc import ABC, abstractmethod
from typing import TypeAlias

from bacpypes3.errors import PropertyError
from bacpypes3.primitivedata import PropertyIdentifier as Property

from relaygate.adapters.bacnet.device import encoding
from relaygate.adapters.bacnet.device.link import Link

Key: TypeAlias = tuple[int, int]
"""An object's type and instance."""
Encoded: TypeAlias = bytes | list[bytes]
"""A list is an array, which can also be read by element."""

IDENTITY = (Property.objectIdentifier, Property.objectName, Property.objectType)


class BacnetObject(ABC):
    key: Key
    name: str
    required: tuple[int, ...]
    """Without those of `IDENTITY`, and Property_List."""
    optional: tuple[int, ...]
    definition: tuple[object, ...]
    """What else a BMS reads once and keeps, such as units and texts."""

    @abstractmethod
    def encoded(self, property_id: int, link: Link) -> Encoded:
        """One of `required` or `optional`."""

    def expand(self, property_id: int) -> tuple[int, ...]:
        """The properties that a reference in ReadPropertyMultiple stands for."""
        if property_id == Property.all:
            return IDENTITY + self.required + self.optional
        if property_id == Property.required:
            return IDENTITY + self.required
        return self.optional if property_id == Property.optional else (property_id,)

    def read(self, property_id: int, index: int | None, link: Link) -> bytes:
        """Raises `ExecutionError`."""
        value = self._whole(property_id, link)
        if isinstance(value, bytes):
            if index is not None:
                raise PropertyError("propertyIsNotAnArray")
            return value
        if index is None:
            return b"".join(value)
        if index > len(value):
            raise PropertyError("invalidArrayIndex")
        return value[index - 1] if index else encoding.unsigned(len(value))

    def _whole(self, property_id: int, link: Link) -> Encoded:
        if property_id in self.required or property_id in self.optional:
            return self.encoded(property_id, link)
        match property_id:
            case Property.objectIdentifier:
                return encoding.identifier(self.key)
            case Property.objectName:
                return encoding.text(self.name)
            case Property.objectType:
                return encoding.enumerated(self.key[0])
            case Property.propertyList:
                return [encoding.enumerated(each) for each in self.required + self.optional]
        raise PropertyError("unknownProperty")
