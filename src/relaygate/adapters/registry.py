"""Which adapter owns which section and block type. None is imported before a site uses it."""

from relaygate.block_runtime.catalog import Catalog

SECTIONS = {
    "modbus": "relaygate.adapters.modbus.adapter",
    "sms": "relaygate.adapters.sms.adapter",
    "email": "relaygate.adapters.email.adapter",
    "bacnet": "relaygate.adapters.bacnet.adapter",
    "mqtt": "relaygate.adapters.mqtt.adapter",
}
"""Section of the site file -> the module whose `ADAPTER` reads it.

MQTT is last, because it publishes the points that the others have brought into being.
"""

MESSAGE_BLOCKS = ("sms_input", "message_output", "sms_input_output")
_MODBUS_BLOCKS = (
    *("modbus_read", "modbus_write", "free_protocol", "port_status", "port_config", "device_reset"),
    *("gprs_connect", "gprs_disconnect", "gprs_upload"),
)
_MQTT_BLOCKS = ("mqtt_connect", "mqtt_publish", "mqtt_subscribe")

BLOCK_MODULES: dict[str, str] = {
    **dict.fromkeys(_MODBUS_BLOCKS, "relaygate.adapters.modbus.blocks"),
    **dict.fromkeys(_MQTT_BLOCKS, "relaygate.adapters.mqtt.blocks"),
    **dict.fromkeys(MESSAGE_BLOCKS, "relaygate.adapters.message_blocks"),
    "instruction_list": "relaygate.block_runtime.xinje.block",
}
"""Block type -> the module that declares it, in its adapter's package if it has one."""


def section_of_block(block_type: str) -> str | None:
    module = BLOCK_MODULES.get(block_type)
    package = module.split(".")[2] if module else None
    return package if package in SECTIONS else None


def full_catalog() -> Catalog:
    return Catalog(BLOCK_MODULES)
