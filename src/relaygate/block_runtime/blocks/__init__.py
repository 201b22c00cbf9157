"""The block library. Importing a module declares its blocks, in the reference page's order."""

from importlib import import_module

_MODULES = (
    "gates delays pulses lighting calendar counters thresholds analog smoothing ramp table "
    "arithmetic functions expression controllers sequencers relays panel data text files "
    "parameter_file alp_timers alp_logic alp_numbers"
)

for _module in _MODULES.split():
    import_module(f"{__name__}.{_module}")
