"""The failures of remote file systems, each of which has exceptions of its own."""

import contextlib
from collections.abc import Iterator

from xfme._errors import XfmeError, first_line

_CLIENTS = ("aiohttp", "aiobotocore", "botocore", "gcsfs", "azure", "requests", "fsspec")


@contextlib.contextmanager
def reaching_servers() -> Iterator[None]:
    """Turn such a failure into a refusal."""
    try:
        yield
    except Exception as error:
        if is_remote_failure(error):
            raise XfmeError(
                f"Cannot reach the server ({first_line(error)}); check the address and "
                "storage_options= (--storage-options), and run again."
            ) from error
        raise


def is_remote_failure(error: BaseException) -> bool:
    return type(error).__module__.startswith(_CLIENTS)
