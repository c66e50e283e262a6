"""Read a URL from one of Prefect's Secret blocks."""

import credcore.environment  # noqa: F401

# isort: split
import httpx
from prefect.blocks.system import Secret

from credcore.errors import CredcoreError, InputError


def read_secret(name: str, key: str) -> str:
    try:
        value = Secret.load(name.removeprefix("secret/"), _sync=True).get()  # type: ignore[call-arg,union-attr]
    except ValueError:
        raise InputError(f'{key}: Prefect has no Secret block "{name}". Create it.') from None
    except (httpx.HTTPError, RuntimeError) as error:
        raise CredcoreError(f'{key}: the block "{name}" could not be read ({error}).') from None
    if not isinstance(value, str):
        raise InputError(f'{key}: the Secret block "{name}" should hold a URL, as text.')
    return value
