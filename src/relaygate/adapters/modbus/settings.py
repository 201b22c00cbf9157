"""The `modbus:` section."""

from relaygate.adapters.modbus.com_ports import ComPortSettings
from relaygate.adapters.modbus.polling.settings import DeviceSettings
from relaygate.adapters.modbus.serving.settings import ServerSettings
from relaygate.config.fields import Entries, Items, NamedEntries, Section


class ModbusSettings(Section):
    devices: NamedEntries[DeviceSettings] = {}
    """The devices to poll, by name."""
    servers: Items[ServerSettings] = []
    """Where HMIs and other clients can read and write the site."""
    com_ports: Entries[ComPortSettings] = {}
    """Where the COM ports of instruction lists lead, by names such as plc.COM2."""
