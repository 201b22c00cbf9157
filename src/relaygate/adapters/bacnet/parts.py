"""The names under which BACnet shows in `relaygate status`."""

DEVICE = "bacnet"
SERVICES = "bacnet services"
IP = "bacnet ip"
BBMD = "bacnet bbmd"
MSTP = "bacnet mstp"
TOKEN = "bacnet mstp token"
