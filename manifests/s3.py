"""S3's clients, and the requests that `pyarrow.fs` lacks: conditional writes, and reading one version."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO, Any

from pyarrow import fs

_CONNECT_S, _REQUEST_S = 10, 60
_ERRNOS = {403: errno.EACCES, 404: errno.ENOENT, 409: errno.EEXIST, 412: errno.EEXIST}


def _where() -> tuple[int, str | None, str]:
    """With the process, since a forked child must not talk on its parent's connections."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return os.getpid(), endpoint, os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"


def system() -> fs.FileSystem:
    return _system(*_where())


@cache
def _system(_: int, endpoint: str | None, region: str) -> fs.FileSystem:
    # `from_uri` would ask Amazon for the bucket's region, and it misreads spaces and `#`.
    return fs.S3FileSystem(
        endpoint_override=endpoint, region=region, connect_timeout=_CONNECT_S, request_timeout=_REQUEST_S
    )


@cache
def _client(_: int, endpoint: str | None, region: str) -> Any:
    import boto3
    from botocore.config import Config

    # Other providers may refuse the checksums that Amazon's client adds by default.
    options = Config(connect_timeout=_CONNECT_S, read_timeout=_REQUEST_S, request_checksum_calculation="when_required")
    return boto3.Session().client("s3", endpoint_url=endpoint, region_name=region, config=options)


@contextmanager
def _request(path: str) -> Iterator[tuple[Any, dict[str, str]]]:
    """A client, and the object's address. Errors become the system's: a condition that fails is FileExistsError."""
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, _, key = path.partition("/")
    try:
        yield _client(*_where()), {"Bucket": bucket, "Key": key}
    except ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        raise OSError(_ERRNOS.get(status, errno.EIO), str(error), f"s3://{path}") from None
    except BotoCoreError as error:
        raise OSError(errno.EIO, str(error), f"s3://{path}") from None


def download(path: str, file: IO[bytes], version: str | None = None) -> tuple[str, str | None]:
    """In one request, so never parts of two versions. Gives its ETag, and its version if the bucket keeps them."""
    with _request(path) as (client, address):
        answer = client.get_object(**address, **{"VersionId": version} if version else {})
        shutil.copyfileobj(answer["Body"], file, 1 << 22)
        return answer["ETag"], answer.get("VersionId")


def write_if(path: str, content: bytes, etag: str | None) -> str:
    """Only if the object still has this ETag, or with none, if there is no object. Gives the new ETag."""
    with _request(path) as (client, address):
        return client.put_object(**address, Body=content, **{"IfMatch": etag} if etag else {"IfNoneMatch": "*"})["ETag"]


def delete_if(path: str, etag: str) -> None:
    with _request(path) as (client, address):
        client.delete_object(**address, IfMatch=etag)
