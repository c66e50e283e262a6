"""Messages through Apprise."""

import logging
from collections.abc import Sequence

import apprise
from pydantic import SecretStr

from credcore.config.urls import without_address
from credcore.errors import CredcoreError, InputError
from credcore.remote.urls import resolve

logging.getLogger("apprise").propagate = False  # Its log quotes the URLs.


def send(urls: Sequence[SecretStr], title: str, body: str | None, kind: str = "info") -> list[str]:
    """Try every URL, and return what went wrong. Without a body, they are only checked."""
    faults = []
    for number, url in enumerate(urls, start=1):
        key = f"[notify] URL {number} ({without_address(url)})"
        try:
            service = _service(url, key)
            if body is not None and not service.notify(
                body, title, apprise.NotifyType(kind), apprise.NotifyFormat.TEXT
            ):
                faults.append(f"{key} did not take the message. Check it, and that it is up.")
        except CredcoreError as fault:
            faults.append(str(fault))
        except Exception as error:  # Its text may quote the URL.
            faults.append(f"{key} could not be used ({type(error).__name__}).")
    return faults


def _service(url: SecretStr, key: str) -> apprise.Apprise:
    service = apprise.Apprise(asset=apprise.AppriseAsset(app_id="credcore", async_mode=False))
    if not service.add([resolve(url, key)]):
        raise InputError(
            f"{key} is not a URL that Apprise knows. For a plain webhook write json:// in place "
            "of http://, or jsons:// in place of https://."
        )
    return service
