"""The config's URL types. A run records them as JSON, in which their secrets are masked."""

import re
from typing import Annotated

from pydantic import AfterValidator, PlainSerializer, SecretStr

VARIABLE = re.compile(r"\$\{(\w+)\}")
BLOCK = "block://"
MASK = "***"


def is_reference(url: str) -> bool:
    """Return whether the text only names a variable or a Prefect block that holds the URL."""
    return bool(VARIABLE.fullmatch(url) or re.fullmatch(rf"{BLOCK}[\w/-]+", url))


def without_password(secret: SecretStr) -> str:
    """Mask a database URL's password, and everything after the "?", which may hold another."""
    if is_reference(url := secret.get_secret_value()):
        return url
    scheme, _, rest = url.partition("://")
    login, at, place = rest.rpartition("@")
    if "?" in login:  # It is not clear where the password ends.
        return without_address(secret)
    user, colon, password = login.partition(":")
    place = re.sub(r"(?s)\?.*", f"?{MASK}", place)
    return f"{scheme}://{user}{colon}{_masked(password)}{at}{place}"


def has_typed_secret(secret: SecretStr) -> bool:
    """Test whether a database's URL has a password or an option that is not a variable."""
    place, _, options = secret.get_secret_value().partition("?")
    values = (option.partition("=")[2] for option in options.split("&") if option)
    return without_password(SecretStr(place)) != place or not all(map(VARIABLE.fullmatch, values))


def without_address(secret: SecretStr) -> str:
    """Mask all of a webhook's URL but its scheme, because any part may be its token."""
    url = secret.get_secret_value()
    return url if is_reference(url) else f"{url.partition('://')[0]}://{MASK}"


def _masked(text: str) -> str:
    return text if not text or VARIABLE.fullmatch(text) else MASK


def _is_a_url(secret: SecretStr) -> SecretStr:
    url = secret.get_secret_value().strip()
    if not (is_reference(url) or re.match(r"[\w+.-]+://", url)):
        raise ValueError('it should start with a scheme and "://", or be "${NAME}"')
    return SecretStr(url)


_Url = Annotated[SecretStr, AfterValidator(_is_a_url)]
DatabaseUrl = Annotated[_Url, PlainSerializer(without_password, when_used="json")]
AlertUrl = Annotated[_Url, PlainSerializer(without_address, when_used="json")]
