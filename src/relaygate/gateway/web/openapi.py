"""The OpenAPI description, made from the route table."""

from collections.abc import Sequence
from types import NoneType
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from relaygate import __version__
from relaygate.gateway.web.errors import Error
from relaygate.gateway.web.readings import Reading
from relaygate.gateway.web.routes import JSON, Route

Schema = dict[str, Any]

_SCHEMES = {
    "token": {"type": "http", "scheme": "bearer", "description": "From `relaygate token add`."}
}


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def describe_api(routes: Sequence[Route]) -> Schema:
    components: Schema = {}
    _schema(Reading, components)
    paths: Schema = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, components)
    return {
        "openapi": "3.1.0",
        "info": {"title": "relaygate", "version": __version__},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": _SCHEMES},
    }


def _operation(route: Route, components: Schema) -> Schema:
    summary, _, details = route.description.partition("\n\n")
    access = f"It needs the role {route.role}." if route.role else "It is open to all."
    failure = {JSON: {"schema": _schema(Error, components)}}
    operation: Schema = {
        "operationId": route.handler.__name__,
        "tags": [route.handler.__module__.rpartition(".")[2]],
        "summary": summary,
        "description": " ".join([*details.split(), access]),
        "security": [{"token": [route.role]}] if route.role else [],
        "parameters": _parameters(route),
        "responses": {
            **_success(route, components),
            "default": {"description": "It was refused, or failed.", "content": failure},
        },
    }
    if "body" in route.hints:
        content = {JSON: {"schema": _schema(route.hints["body"], components)}}
        operation["requestBody"] = {"required": True, "content": content}
    return operation


def _parameters(route: Route) -> list[Schema]:
    parameters: list[Schema] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in route.pattern.groupindex
    ]
    if "query" in route.hints:
        query = route.hints["query"].model_json_schema(schema_generator=_WithoutFieldTitles)
        for name, schema in query["properties"].items():
            is_required = name in query.get("required", ())
            parameter = {"name": name, "in": "query", "required": is_required, "schema": schema}
            if "description" in schema:
                parameter["description"] = schema.pop("description")
            parameters.append(parameter)
    return parameters


def _success(route: Route, components: Schema) -> Schema:
    reply = route.reply or route.hints["return"]
    if reply is NoneType:
        return {"204": {"description": "It is done."}}
    schema = _schema(reply, components) if route.media_type == JSON else {"type": "string"}
    return {
        "200": {"description": "The answer.", "content": {route.media_type: {"schema": schema}}}
    }


def _schema(kind: Any, components: Schema) -> Schema:
    """Named types go among the components, and are referred to."""
    listed = TypeAdapter(list[kind]).json_schema(
        ref_template="#/components/schemas/{model}", schema_generator=_WithoutFieldTitles
    )
    for name, definition in listed.get("$defs", {}).items():
        assert components.setdefault(name, definition) == definition, f"two types are named {name}"
    schema: Schema = listed["items"]
    return schema
