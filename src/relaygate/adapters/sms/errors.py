"""What a modem's error numbers mean (3GPP TS 24.011, 27.005 and 27.007)."""

from relaygate.adapters.sms.at import Reply

_MEANINGS = {
    "CMS": {
        1: "the number is not assigned",
        8: "barred by the operator",
        10: "barred",
        17: "network failure",
        21: "the text is rejected, as for lack of credit",
        22: "the receiver's memory is full",
        27: "the destination is out of service",
        28: "unidentified subscriber",
        29: "the service is rejected",
        30: "unknown subscriber",
        38: "the network is out of order",
        41: "temporary failure of the network",
        42: "the network is congested",
        47: "the network has no resources",
        50: "the SIM's contract does not include this",
        69: "the network does not offer this",
        300: "failure of the modem",
        302: "not allowed",
        303: "not supported",
        304: "the PDU is not taken",
        310: "there is no SIM",
        311: "the SIM needs its PIN",
        313: "failure of the SIM",
        314: "the SIM is busy",
        320: "failure of the memory",
        321: "no such place in the memory",
        322: "the memory is full",
        330: "the SIM names no service centre",
        331: "no network",
        332: "no answer from the network",
        500: "unknown error",
    },
    "CME": {
        3: "not allowed",
        4: "not supported",
        10: "there is no SIM",
        11: "the SIM needs its PIN",
        12: "the SIM needs its PUK",
        13: "failure of the SIM",
        14: "the SIM is busy",
        16: "wrong password",
        30: "no network",
        31: "no answer from the network",
        32: "emergency calls only",
        100: "unknown error",
    },
}


def in_words(reply: Reply) -> str:
    """The modem's result, with its meaning if that is known."""
    for kind, meanings in _MEANINGS.items():
        if meaning := meanings.get(reply.code(kind) or 0):
            return f"{reply.result} ({meaning})"
    return reply.result


def is_busy(reply: Reply) -> bool:
    return reply.code("CME") in (14, 515) or reply.code("CMS") in (314, 515)


def is_unsupported(reply: Reply) -> bool:
    return reply.result == "ERROR" or reply.code("CMS") in (302, 303) or reply.code("CME") in (3, 4)


def is_outage(reply: Reply) -> bool:
    """The SIM or the network takes nothing at present, whoever it is for."""
    return (
        is_busy(reply)
        or reply.code("CMS") in (17, 38, 41, 42, 47, 310, 311, 313, 330, 331)
        or reply.code("CME") in (10, 11, 13, 30, 31, 32)
    )


def is_permanent(reply: Reply) -> bool:
    """Sending this text to this number again would not help."""
    return reply.code("CMS") in (1, 8, 10, 21, 28, 30, 304)
