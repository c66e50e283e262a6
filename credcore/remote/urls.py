"""Fill in the environment variables and Prefect blocks that a URL in the config refers to."""

import os
import re
from urllib.parse import quote

from pydantic import SecretStr

from credcore.config.urls import BLOCK, MASK, VARIABLE
from credcore.errors import InputError

_PASSWORD = re.compile(r"^([^:/]+://[^:/]*:)([^@]*(?:@[^@/?]*(?=@))*)@")
_IN_AN_OPTION = re.compile(r"[?&][^&]*=[^&]*$")
_ESCAPE = re.compile("%(?=[0-9a-fA-F]{2})")


def resolve(secret: SecretStr, key: str, options_are_decoded_twice: bool = False) -> str:
    """Fill in the block or the variables that a URL names. `key` names the setting in a message."""
    url = secret.get_secret_value()
    if MASK in url:
        raise InputError(
            f"{key} was recorded without its secrets. Pass this portfolio's config with --config."
        )
    if url.startswith(BLOCK):
        from credcore.remote.blocks import read_secret

        url = read_secret(url.removeprefix(BLOCK), key)

    def value(variable: re.Match[str]) -> str:
        if not (found := os.environ.get(variable[1], "").strip("\r\n")):
            raise InputError(f"{key} needs the environment variable {variable[1]}. Set it.")
        # A password may have characters that mean something in a URL.
        before, after = url[: variable.start()], url[variable.end() :]
        if _IN_AN_OPTION.search(before):
            found = _ESCAPE.sub("%25", found) if options_are_decoded_twice else found
            return quote(found, safe="")
        return quote(found, safe="") if "@" in after else found

    expanded = VARIABLE.sub(value, url).strip()
    return _PASSWORD.sub(lambda login: f"{login[1]}{login[2].replace('@', '%40')}@", expanded)
