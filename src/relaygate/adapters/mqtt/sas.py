"""Azure IoT Hub's shared access signature: a password that is made from a key, and expires."""

import asyncio
import hmac
from base64 import b64decode, b64encode
from time import monotonic, time
from urllib.parse import quote

from relaygate.adapters.mqtt.settings import BrokerSettings

API_VERSION = "2021-04-12"
RENEWAL_SHARE = 0.8
"""Of the lifetime. The rest allows for a clock that is behind the hub's."""
CLOCK_CHECK_S = 5.0


class SasToken:
    """For one connection: the hub reads it only in the CONNECT, and hangs up when it expires."""

    def __init__(self, host: str, settings: BrokerSettings) -> None:
        assert settings.sas_key
        lifetime_s = settings.sas_lifetime / 1000
        self._use_s = lifetime_s * RENEWAL_SHARE
        self._made_at = time(), monotonic()
        hub = settings.tls.server_name or host
        resource = quote(f"{hub}/devices/{settings.client_id}", safe="")
        expiry = round(self._made_at[0] + lifetime_s)
        key = b64decode(settings.sas_key.get_secret_value())
        digest = hmac.digest(key, f"{resource}\n{expiry}".encode(), "sha256")
        signature = quote(b64encode(digest), safe="")
        self.username = f"{hub}/{settings.client_id}/?api-version={API_VERSION}"
        self.password = f"SharedAccessSignature sr={resource}&sig={signature}&se={expiry}"

    async def until_due(self) -> None:
        """The wall clock may have been wrong before a jump or after it, so either clock counts."""
        wall, steady = self._made_at
        while True:
            left_s = self._use_s - max(time() - wall, monotonic() - steady)
            if left_s <= 0:
                return
            await asyncio.sleep(min(left_s, CLOCK_CHECK_S))
