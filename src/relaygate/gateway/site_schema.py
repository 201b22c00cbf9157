"""The JSON Schema of site files, from the settings models and the blocks' declarations."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from relaygate.adapters import registry
from relaygate.adapters.contacts import Contact
from relaygate.block_runtime.declaration import BlockType
from relaygate.block_runtime.declared_blocks import CommonSettings
from relaygate.block_runtime.declared_points import PointSettings
from relaygate.block_runtime.macros import MacroSettings
from relaygate.config.fields import ANY_SCALAR
from relaygate.gateway.site import SECTIONS, SiteSettings, adapter_class

Schema = dict[str, Any]
_REFERENCE = {"type": "string", "pattern": r"\$\{"}


class _ForEditors(GenerateJsonSchema):
    """Any typed value may also be a ${reference}. Defaults are left to the help text."""

    def default_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_field_schema(self, schema: Any) -> Schema:
        return {"anyOf": [super().model_field_schema(schema), _REFERENCE]}

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])


def site_schema() -> Schema:
    definitions: Schema = {}
    schema = _of(SiteSettings, definitions)
    properties = schema["properties"]
    properties["points"] = _entries(_of(PointSettings, definitions), "Points, by name.")
    definitions["block"] = _any_block(definitions)
    properties["blocks"] = _entries({"$ref": "#/$defs/block"}, "Function blocks, by name.")
    properties["contacts"] = _entries(_of(Contact, definitions), "People, by name.")
    macro = _of(MacroSettings, definitions)
    macro["properties"]["blocks"] = properties["blocks"]
    properties["macros"] = _entries(
        {"anyOf": [macro, {"type": "string"}]}, "Macros, or their files."
    )
    for section in SECTIONS:
        properties[section] = _of(adapter_class(section).settings_model, definitions)
    return {
        "$schema": GenerateJsonSchema.schema_dialect,
        **schema,
        "title": "relaygate site",
        "patternProperties": {"^x-": {}},
        "$defs": definitions,
    }


def _of(model: type[BaseModel], definitions: Schema) -> Schema:
    schema = model.model_json_schema(schema_generator=_ForEditors)
    definitions.update(schema.pop("$defs", {}))
    return schema


def _entries(entry: Schema, description: str) -> Schema:
    value = {"anyOf": [entry, {"type": "null"}]}
    return {"type": ["object", "null"], "additionalProperties": value, "description": description}


def _any_block(definitions: Schema) -> Schema:
    block_types = registry.full_catalog().all()
    common = _of(CommonSettings, definitions)["properties"]
    names = [block_type.name for block_type in block_types]
    return {
        "type": "object",
        "required": ["type"],
        "properties": {**common, "type": {"anyOf": [{"enum": names}, {"type": "string"}]}},
        "allOf": [
            {
                "if": {"properties": {"type": {"const": block_type.name}}, "required": ["type"]},
                "then": _block(block_type, list(common), definitions),
            }
            for block_type in block_types
        ],
    }


def _block(block_type: BlockType, common: list[str], definitions: Schema) -> Schema:
    settings = _of(block_type.settings, definitions) if block_type.settings else {}
    properties: Schema = dict(settings.get("properties", {}))
    pins = [pin for pin in block_type.pins if not pin.linked]
    for pin in pins:
        many = {"anyOf": [{"type": "array", "items": ANY_SCALAR}, ANY_SCALAR]}
        properties[pin.name] = many if pin.is_list else ANY_SCALAR
    described = {
        key: {**schema, "description": block_type.meanings[key]}
        for key, schema in properties.items()
    }
    aliases = dict(block_type.aliases)
    described.update({alias: described[key] for alias, key in aliases.items()})
    required = [*(pin.name for pin in pins if pin.required), *settings.get("required", ())]
    return {
        "description": block_type.description,
        "properties": {**described, **dict.fromkeys(common, True)},
        "required": [key for key in required if key not in aliases.values()],
        "additionalProperties": False,
    }
