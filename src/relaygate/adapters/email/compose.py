"""A mail as it goes over the wire."""

from datetime import UTC, datetime
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime

from relaygate.adapters.email.account import Account
from relaygate.adapters.email.queue import Mail
from relaygate.adapters.email.text import one_line

MAX_SUBJECT_LENGTH = 120


def compose(mail: Mail, to: str, site_name: str, account: Account) -> bytes:
    user, _, domain = account.sender.rpartition("@")
    first_line = mail.text.strip().partition("\n")[0]
    message = EmailMessage(SMTP.clone(cte_type="7bit"))
    message["From"] = Address(_header_text(account.sender_name), user, domain)
    message["To"] = to
    message["Subject"] = _header_text(f"{site_name}: {first_line}")[:MAX_SUBJECT_LENGTH]
    message["Date"] = format_datetime(datetime.fromtimestamp(mail.written_s, UTC))
    # The same on every try, so that a mail that went twice is shown once.
    message["Message-ID"] = f"<{mail.key}@{domain}>"
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(mail.text.encode(errors="replace").decode(), cte="quoted-printable")
    return message.as_bytes()


def _header_text(text: str) -> str:
    """Python would decode `=?...?=` in it, line breaks and all."""
    return one_line(text).replace("=?", "= ?")
