"""A site that sends mail, and a way to hand its courier a mail as an alarm does."""

from relaygate.adapters.messages import Message

PASSWORD = "correct horse 9"
LOGIN = f"username: me, password: {PASSWORD}"


def mail_site(server, email=LOGIN):
    return f"""
        contacts:
          duty: {{email: duty@example.org}}
          backup: {{email: backup@example.org}}
          boss: {{email: boss@example.org}}
        email: {{url: "smtp://127.0.0.1:{server.port}", sender: well-3@example.org,
                ca_file: ca.pem, {email}}}
    """


def post(gateway, contact, text, key=None):
    """Returns the list that the results go into."""
    (courier,) = (
        adapter.couriers["email"]
        for adapter in gateway.site.adapters
        if "email" in getattr(adapter, "couriers", ())
    )
    results = []
    courier.send(Message(key or f"{text.replace(' ', '-')}.1", contact, text, results.append))
    return results


def part(gateway):
    return gateway.parts["email server"]


def is_online(gateway):
    """None while it is not known."""
    return gateway.value("email.online") if gateway.is_good("email.online") else None
