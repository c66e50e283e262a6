"""Send alerts through Apprise."""

import logging
import re
from collections.abc import Sequence

import apprise
from pydantic import SecretStr

from credcore.config.urls import without_address
from credcore.errors import CredcoreError, InputError
from credcore.remote.urls import resolve

logging.getLogger("apprise").propagate = False  # Apprise's log would show the URLs.

_PLAIN_WEBHOOK = re.compile(r"(json|form|xml)s?://", re.I)
_OPTION = re.compile(r"(?<=[?&])\w[^=&]*")
_OF_LOGIN = ("user", "pass", "password", "port")
# These characters can start emphasis, a tag or a link. An underscore within a word cannot.
_MARKUP = re.compile(r"[\\*<~]|(?<=\])[(:]|(?<![^\W_])_|_(?![^\W_])")


def send(urls: Sequence[SecretStr], title: str, body: str | None, kind: str = "info") -> list[str]:
    """Send to every URL, and return the failures. Without a body, only check the URLs."""
    faults = []
    for number, url in enumerate(urls, start=1):
        key = f"[notify] URL {number} ({without_address(url)})"
        try:
            service = _service(url, key)
            if body is not None and not _notify(service, title, body, apprise.NotifyType(kind)):
                faults.append(f"{key} did not accept the alert. Check the URL and the service.")
        except CredcoreError as fault:
            faults.append(str(fault))
        except Exception as error:  # The error's text may show the URL.
            faults.append(f"{key} could not be used ({type(error).__name__}).")
    return faults


def _service(secret: SecretStr, key: str) -> apprise.NotifyBase:
    url = resolve(secret, key, options_are_decoded_twice=True)
    asset = apprise.AppriseAsset(app_id="credcore", async_mode=False)
    service = apprise.Apprise.instantiate(url, asset)
    if service is not None and _PLAIN_WEBHOOK.match(url):
        # Apprise drops an option that is not its own, such as a token, unless it starts with "-".
        own = {*service.template_args, *_OF_LOGIN}
        address, mark, options = url.partition("?")
        options = _OPTION.sub(lambda name: "-" * (name[0] not in own) + name[0], mark + options)
        service = apprise.Apprise.instantiate(address + options, asset)
    if service is None:
        raise InputError(
            f"{key} is not a URL that Apprise knows. For a plain webhook write json:// in place of "
            "http://, or jsons:// in place of https://. Options in the URL, such as ?token=abc or "
            "?-token=abc, are sent on to the webhook."
        )
    return service


def _notify(service: apprise.NotifyBase, title: str, body: str, kind: apprise.NotifyType) -> bool:
    form = apprise.NotifyFormat.TEXT
    if service.notify_format == apprise.NotifyFormat.MARKDOWN:
        # Apprise would escape all punctuation, and Teams shows the backslashes in `run\-0002`.
        form = apprise.NotifyFormat.MARKDOWN
        title, body = (_MARKUP.sub(r"\\\g<0>", text) for text in (title, body))
    return bool(apprise.Apprise(service).notify(body, title, kind, form))
