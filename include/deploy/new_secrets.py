"""Write the stack's secrets to a new file that only its owner can read. Needs the standard library alone."""

from __future__ import annotations

import base64
import secrets
import sys
from pathlib import Path

NAMES = ("POSTGRES_PASSWORD", "SAMPLE_PASSWORD", "ADMIN_PASSWORD", "API_SECRET_KEY")


def write_secrets(path: Path) -> None:
    """Write new secrets for the Compose stack."""
    values = {name: secrets.token_hex(16) for name in NAMES}
    values |= {
        "JWT_SECRET": secrets.token_hex(64),
        "FERNET_KEY": base64.urlsafe_b64encode(secrets.token_bytes(32)).decode(),
    }
    path.touch(mode=0o600, exist_ok=False)
    path.write_text("".join(f"{name}={value}\n" for name, value in values.items()))


if __name__ == "__main__":
    write_secrets(Path(sys.argv[1]))
