"""Requests to S3. Each function makes one, unless it says otherwise. Only a 404 means that an object is absent."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO, Any

from pyarrow import fs

CONNECTIONS = 16  # requests in flight at once
_CONNECT_S = 10
_REQUEST_S = 60
_MULTIPART_BYTES = 64 << 20  # a larger file is uploaded in parts
_ERRNOS = {403: errno.EACCES, 404: errno.ENOENT, 409: errno.EEXIST, 412: errno.EEXIST}


def _where() -> tuple[int, str | None, str]:
    """With the process, since a forked child must not talk on its parent's connections."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return os.getpid(), endpoint, os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"


def system() -> fs.FileSystem:
    """For reading ranges of an object, and for deleting a whole folder."""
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
    from botocore import UNSIGNED
    from botocore.config import Config

    session = boto3.Session()
    options = Config(
        connect_timeout=_CONNECT_S,
        read_timeout=_REQUEST_S,
        max_pool_connections=2 * CONNECTIONS,
        request_checksum_calculation="when_required",  # other providers may refuse those that are added by default
        signature_version=None if session.get_credentials() else UNSIGNED,  # a public bucket needs no keys
    )
    return session.client("s3", endpoint_url=endpoint, region_name=region, config=options)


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


def size(path: str) -> int | None:
    """None if there is no such object."""
    if "/" not in path:
        return None  # a bucket
    try:
        with _request(path) as (client, address):
            return client.head_object(**address)["ContentLength"]
    except FileNotFoundError:
        return None


def list_page(
    path: str, recursive: bool, token: str | None = None, most: int = 1000
) -> tuple[list[tuple[str, int | None]], str | None]:
    """One page of a folder's names and sizes, and the token of the next. A folder's size is None."""
    try:
        with _request(path) as (client, address):
            prefix = f"{address['Key']}/".lstrip("/")
            options = {"Bucket": address["Bucket"], "Prefix": prefix, "MaxKeys": most}
            if not recursive:
                options["Delimiter"] = "/"
            if token:
                options["ContinuationToken"] = token
            page = client.list_objects_v2(**options)
    except FileNotFoundError:
        return [], None
    keys = [(entry["Key"], entry["Size"]) for entry in page.get("Contents", ())]
    keys += [(entry["Prefix"], None) for entry in page.get("CommonPrefixes", ())]
    entries = [(key.removeprefix(prefix).rstrip("/"), None if key.endswith("/") else size) for key, size in keys]
    return entries, page.get("NextContinuationToken")


def upload(path: str, file: IO[bytes]) -> None:
    """The object appears whole or not at all. A large one takes a request for each part."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    with _request(path) as (client, address):
        if length > _MULTIPART_BYTES:
            client.upload_fileobj(file, **address)
        else:
            client.put_object(**address, Body=file)


def copy(source: str, path: str) -> None:
    """Within S3. It asks for the size first, and copies a large object in parts."""
    with _request(source) as (client, origin):
        bucket, _, key = path.partition("/")
        client.copy(origin, bucket, key)


def delete(path: str) -> None:
    with _request(path) as (client, address):
        client.delete_object(**address)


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
